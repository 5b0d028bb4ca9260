"""The Matérn covariance function for any smoothness."""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.polynomial import polyval
from pymc.gp.cov import Stationary
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_pcn.inputs import checks
from pymc_pcn.symbolic.numpy_op import NumPyOp
from pymc_pcn.symbolic.values import is_constant, safe_sqrt, shape_of

# For these ν the correlation is exp(-z) times a polynomial in z, which needs no call to SciPy.
_POLYNOMIALS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 1 / 3)}
# From here on K_ν overflows at ordinary distances, and Debye's expansion is good to 1e-12.
_LARGE_ORDER = 100.0
# Debye's polynomials (DLMF 10.41.10), as u_k(p) / p^k in powers of p².
_DEBYE = (
    np.array([1.0]),
    np.array([3, -5]) / 24,
    np.array([81, -462, 385]) / 1152,
    np.array([30375, -369603, 765765, -425425]) / 414720,
    np.array([4465125, -94121676, 349922430, -446185740, 185910725]) / 39813120,
)


class Matern(Stationary):
    """The Matérn correlation ``2^(1-ν) / Γ(ν) · (κr)^ν K_ν(κr)``, with ``κ = sqrt(2ν) / ls``.

    It scales, adds and multiplies like PyMC's own covariance functions, and equals ``Matern12``,
    ``Matern32`` and ``Matern52`` at ν = 1/2, 3/2 and 5/2.

    Parameters
    ----------
    input_dim
        Number of columns of the inputs.
    nu
        Smoothness, a fixed positive number.
    ls
        Lengthscale: one, or one for each active dimension. It may be a random variable.
    ls_inv
        The inverse lengthscale, in place of `ls`.
    active_dims
        The columns that the function acts on; by default all.
    """

    def __init__(
        self,
        input_dim: int,
        nu: float,
        ls: Any = None,
        *,
        ls_inv: Any = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        checks.require_no_times(ls, "ls")
        checks.require_no_times(ls_inv, "ls_inv")
        super().__init__(checks.positive_integer(input_dim, "input_dim"), ls, ls_inv, active_dims)
        self.nu = checks.positive_number(nu, "nu")
        if is_constant(self.ls) and checks.finite_array(self.ls, "ls").min() <= 0:
            raise ValueError("`ls` must be positive.")
        if shape_of(self.ls) not in ((), (1,), (self.n_dims,)):
            raise ValueError(
                f"`ls` has shape {shape_of(self.ls)}. Give one lengthscale, or one for each of "
                f"the {self.n_dims} active dimension(s)."
            )

    def square_dist(self, X: TensorVariable, Xs: TensorVariable | None) -> TensorVariable:
        # PyMC expands the square, which leaves 1e-16 where the distance is zero. A rough kernel
        # raises that to the power ν, so subtract first.
        Xs = X if Xs is None else Xs
        squares = [pt.square(X[:, i, None] - Xs[:, i]) for i in range(self.n_dims)]
        weights = self._lengthscales() ** -2.0
        if shape_of(self.ls) != (self.n_dims,):  # the distances are then found once for all θ
            return reduce(operator.add, squares) * weights[0]
        return reduce(operator.add, (own * weights[i] for i, own in enumerate(squares)))

    def full_from_distance(self, dist: Any, squared: bool = False) -> TensorVariable:
        dist = pt.as_tensor_variable(dist)
        z2 = np.float64(2 * self.nu) * (dist if squared else pt.square(dist))
        if self.nu not in _POLYNOMIALS:
            return _Correlation(self.nu)(z2).astype(z2.dtype)
        z = safe_sqrt(z2)
        return reduce(lambda rest, c: c + z * rest, _POLYNOMIALS[self.nu][::-1]) * pt.exp(-z)

    def power_spectral_density(self, omega: Any) -> TensorVariable:
        """Return the spectral density at angular frequencies of shape ``(n, n_dims)``."""
        ls, half_dim = self._lengthscales(), self.n_dims / 2
        peak = (2 * np.pi / self.nu) ** half_dim * special.poch(self.nu, half_dim)
        spread = pt.dot(pt.square(omega), pt.square(ls)) / np.float64(2 * self.nu)
        return peak * pt.prod(ls) * pt.exp(-np.float64(self.nu + half_dim) * pt.log1p(spread))

    def _lengthscales(self) -> TensorVariable:
        return np.ones(self.n_dims) * self.ls


class _Correlation(NumPyOp):
    """The Matérn correlation as a function of ``z² = (κr)²``, or a derivative of that."""

    __props__ = ("nu", "derivative")

    def __init__(self, nu: float, derivative: int = 0) -> None:
        self.nu = nu
        self.derivative = derivative

    def compute(self, x: np.ndarray) -> np.ndarray:
        # Each derivative in z² lowers the order of z^ν K_ν(z) by one.
        order, factor = self.nu - self.derivative, (-0.25) ** self.derivative
        with np.errstate(all="ignore"):
            z = np.sqrt(x)
            if order > 0:
                return factor / special.poch(order, self.derivative) * _correlation(order, z)
            # Unbounded at z = 0. There z² stays zero whatever the lengthscale, so zero is exact.
            value = 2 / math.gamma(self.nu) * (z / 2) ** order * special.kv(order, z)
            return np.where(z == 0, 0.0, factor * value)

    def vjp(self, x: TensorVariable, cotangent: TensorVariable) -> TensorVariable:
        return cotangent * _Correlation(self.nu, self.derivative + 1)(x)


def _correlation(nu: float, z: np.ndarray) -> np.ndarray:
    if nu >= _LARGE_ORDER:
        return _debye(nu, np.minimum(z, 1e100))
    z = np.minimum(z, 1000.0)  # zero long before, and keeps z^ν finite
    bessel = special.kv(nu, z)
    # Where K_ν overflows, z is so small that three terms of the series are exact.
    t = z**2 / 4
    series = 1 - t / (nu - 1) * (1 - t / (2 * (nu - 2))) if nu > 2 else 1.0
    return np.where(bessel > 1e290, series, 2 * (z / 2) ** nu * bessel / math.gamma(nu))


def _debye(nu: float, z: np.ndarray) -> np.ndarray:
    """Return the correlation as a ratio of Debye's expansions of ``z^ν K_ν``, at `z` and at 0."""

    def series(p: Any) -> Any:
        return sum((-p / nu) ** k * polyval(p**2, u) for k, u in enumerate(_DEBYE))

    root = np.hypot(1.0, z / nu)
    excess = (z / nu) ** 2 / (1 + root)  # root - 1, without cancellation
    decay = np.exp(nu * (np.log1p(excess / 2) - excess)) / np.sqrt(root)
    return decay * series(1 / root) / series(1.0)

"""What the two bases on regular grids share."""

import math
import numbers
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.gp.cov import BaseCovariance, WhiteNoise
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_pcn.bases.base import Basis
from pymc_pcn.bases.covariance import JITTER, has_own_code, parts, terms
from pymc_pcn.bases.fourier import DENSE_NODES, FourierAxis, FourierTransform
from pymc_pcn.bases.stationary import StationaryKernel
from pymc_pcn.bases.torus import Torus, fast_length, pad_until, watched
from pymc_pcn.inputs import checks
from pymc_pcn.symbolic.linear_map import LinearMap, ScaledTransform
from pymc_pcn.symbolic.values import as_floatX, safe_sqrt, typical

_OUTSIDE = (
    "`Xnew` has points outside the grid's `bounds`, where the series wraps around and is not the "
    "field. Build the basis with `bounds` that cover them."
)
_NOT_STATIONARY = "It is not quite stationary. Use DenseBasis, or raise `tolerance` to accept it."


class GridBasis(Basis):
    """A stationary field on a regular grid, as a Fourier series on a larger periodic one.

    Attributes
    ----------
    bounds
        ``(low, high)`` for each axis.
    covariance_error
        The largest error in the covariance of two nodes, as a fraction of the variance. With
        random parameters, its value at their longest plausible range.
    """

    _nyquist: ClassVar[bool]
    _prefers_density: ClassVar[bool]
    _remedy: ClassVar[str]

    def __init__(
        self,
        cov: BaseCovariance,
        shape: int | Sequence[int],
        *,
        bounds: ArrayLike | None = None,
        padding: float | Sequence[float] | Literal["auto"] = "auto",
        tolerance: float | None = None,
    ) -> None:
        checks.require_covariance_function(cov)
        self.shape = _as_shape(shape, getattr(cov, "input_dim", None))
        self.bounds = _as_bounds(bounds, len(self.shape))
        low, high = self.bounds.T
        self._spacing = (high - low) / np.subtract(self.shape, 1)
        kernel = StationaryKernel(cov, low, high)
        self.is_fixed = kernel.is_fixed
        if tolerance is None:
            tolerance = self._default_tolerance()
        tolerance = checks.positive_number(tolerance, "tolerance")

        density = self._prefers_density and kernel.has_density
        self._torus = self._embed(kernel, padding, tolerance, density)
        if density and self._torus.error > tolerance and has_own_code(cov):
            # A subclass may change the covariance and still inherit its parent's density.
            other = self._embed(kernel, padding, tolerance, False)
            if other.error < 0.5 * self._torus.error:
                self._torus, density = other, False
        self.covariance_error = max(self._torus.error, kernel.error)
        if self.covariance_error > tolerance:
            where = "" if self.is_fixed else " for plausible values of its parameters"
            remedy = self._remedy if self._torus.error > tolerance else _NOT_STATIONARY
            warnings.warn(
                f"The covariance of this {type(self).__name__} is off by up to "
                f"{self.covariance_error:.2g} of the variance{where}, above "
                f"tolerance={tolerance:g}. {remedy}",
                stacklevel=2,
            )
        else:
            self._check_terms(cov, max(0.05, 2 * tolerance), density)
        self._arrange_modes(warn_above=max(0.01, 2 * tolerance, 2 * self.covariance_error))

    @abstractmethod
    def _default_tolerance(self) -> float: ...

    @property
    def points(self) -> np.ndarray:
        """Coordinates of the nodes, one a row, in the order of ``field.ravel()``."""
        axes = [np.linspace(a, b, n) for (a, b), n in zip(self.bounds, self.shape, strict=True)]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def error_graph(self) -> TensorVariable:
        """Return `covariance_error` as a function of the parameters, for ``pm.Deterministic``."""
        return as_floatX(self._torus.error_graph())

    def expand(self, coeffs: TensorVariable) -> TensorVariable:
        if self.is_fixed:
            return as_floatX(LinearMap(self._scaled)(coeffs))
        return as_floatX(LinearMap(self._transform)(self._scale * coeffs))

    def predict(
        self, coeffs: TensorVariable, Xnew: ArrayLike | TensorVariable
    ) -> tuple[TensorVariable, None]:
        points = checks.as_points(Xnew, "Xnew", len(self.shape))
        low, high = self.bounds.T
        slack = 1e-6 * (high - low)
        inside = ((points >= low - slack) & (points <= high + slack)).all()
        if not isinstance(points, np.ndarray):
            points = CheckAndRaise(ValueError, _OUTSIDE)(points, inside)
        elif not inside:
            raise ValueError(_OUTSIDE)
        positions = (points - low) / self._spacing
        return as_floatX(self._transform.sum_at(coeffs * self._scale, positions)), None

    def _apply(self, coeffs: np.ndarray) -> np.ndarray:
        return self._scaled.apply(coeffs)

    def _adjoint(self, field: np.ndarray) -> np.ndarray:
        return self._scaled.adjoint(field)

    def _check_terms(self, cov: BaseCovariance, limit: float, density: bool) -> None:
        """Warn of a small term of a sum that is wrong within the tolerance of the whole."""
        kernels = [term for term in terms(cov) if callable(term)]
        if kernels == [cov]:
            return
        low, high = self.bounds.T
        sizes = typical([pt.max(k(self.bounds.T)) for k in (cov, *kernels)])
        for term, size in zip(kernels, sizes[1:], strict=False):
            jitter = size <= JITTER and any(isinstance(k, WhiteNoise) for k in parts(term))
            if jitter or not 0 < limit * size < self.covariance_error * sizes[0]:
                continue
            grid = StationaryKernel(term, low, high), self.shape, self._spacing, self._torus.halves
            error = Torus(*grid, use_density=density, nyquist=self._nyquist).error
            if error > limit:
                warnings.warn(
                    f"A small term of this covariance is off by up to {error:.2g} of its own "
                    "variance, since `tolerance` is a fraction of the whole. Lower `tolerance`, "
                    "or give each term its own KLPrior and add the fields.",
                    stacklevel=3,
                )

    def _embed(
        self, kernel: StationaryKernel, padding: Any, tolerance: float, density: bool
    ) -> Torus:
        def build(halves: Sequence[int]) -> Torus:
            return Torus(
                kernel,
                self.shape,
                self._spacing,
                halves,
                use_density=density,
                nyquist=self._nyquist,
            )

        if isinstance(padding, str) and padding == "auto":
            halves = [n - 1 if n <= DENSE_NODES else fast_length(n - 1) for n in self.shape]
            return pad_until(tolerance, build, halves)
        fractions = _as_padding(padding, len(self.shape))
        halves = []
        for n, fraction in zip(self.shape, fractions, strict=True):
            half = n - 1 + math.ceil(round(fraction * (n - 1), 9))
            halves.append(fast_length(half) if fraction and n > DENSE_NODES else half)
        return build(halves)

    def _arrange_modes(self, warn_above: float) -> None:
        torus = self._torus
        axes = [
            FourierAxis(n, half, self._nyquist)
            for n, half in zip(self.shape, torus.halves, strict=True)
        ]
        # For each mode, the position of its frequency in the torus's flattened spectrum.
        frequency = np.ravel_multi_index(
            np.ix_(*(axis.frequencies for axis in axes)), [half + 1 for half in torus.halves]
        ).ravel()
        if self.is_fixed:
            key = -torus.cases[0]
            # Variances that only rounding tells apart must sort alike on every machine.
            key = np.where(key > 1e-15 * key.min(), 0.0, key / -key.min()).astype(np.float32)
        else:
            key = np.square(torus.omega).sum(axis=1).astype(np.float32)
        order = np.argsort(key[frequency], kind="stable")
        self._transform = FourierTransform(axes, order)
        self.n_modes = len(order)
        if self.is_fixed:
            self._eigenvalues = torus.cases[0][frequency[order]]
            self._scale: Any = np.sqrt(self._eigenvalues)
            self._scaled = ScaledTransform(self._transform, self._scale)
        else:
            root = safe_sqrt(torus.variances)
            root = watched(root, torus.error_graph(), warn_above, type(self).__name__)
            self._scale = pt.specify_shape(root[frequency[order]], self.n_modes)


def _as_shape(shape: Any, input_dim: int | None) -> tuple[int, ...]:
    sizes = np.atleast_1d(shape)
    if (
        sizes.ndim != 1
        or not 1 <= len(sizes) <= 3
        or not all(isinstance(n, numbers.Integral) and int(n) >= 2 for n in sizes)
    ):
        raise ValueError(
            "`shape` must give the number of nodes on each of 1 to 3 axes, at least 2 an axis, "
            f"such as (64, 64). Got {shape!r}."
        )
    if input_dim is not None and input_dim != len(sizes):
        raise ValueError(
            f"The covariance function has input_dim={input_dim}, but shape={shape!r} has "
            f"{len(sizes)} axes. Make them agree."
        )
    return tuple(int(n) for n in sizes)


def _as_bounds(bounds: ArrayLike | None, n_axes: int) -> np.ndarray:
    if bounds is None:
        return np.tile([0.0, 1.0], (n_axes, 1))
    array = np.atleast_2d(checks.finite_array(bounds, "bounds"))
    if array.shape != (n_axes, 2) or (array[:, 0] >= array[:, 1]).any():
        raise ValueError(
            f"`bounds` must be one (low, high) pair with low < high for each of the {n_axes} "
            f"axes. Got {array.tolist()}."
        )
    return array


def _as_padding(padding: Any, n_axes: int) -> np.ndarray:
    if not isinstance(padding, str):
        array = checks.finite_array(padding, "padding")
        if array.shape in ((), (n_axes,)) and array.min() >= 0:
            return np.broadcast_to(array, n_axes)
    raise ValueError(
        "`padding` must be 'auto', or a fraction of the box's length that is at least zero: one, "
        f"or one for each axis. Got {padding!r}."
    )

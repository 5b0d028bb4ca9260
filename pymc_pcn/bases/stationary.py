"""What the grid bases need to know of a stationary covariance function."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.gp import cov as gp
from pytensor.tensor import TensorVariable

from pymc_pcn.bases.covariance import accurate, holds_array
from pymc_pcn.compat.tensors import factors_of
from pymc_pcn.symbolic.values import interpret, is_constant, random_parameters, starting_point

_PRIOR_DRAWS = 100
# A grid is padded for ranges up to this quantile of their prior.
_RANGE_QUANTILE = 0.95


class StationaryKernel:
    """A covariance function, checked to depend only on the distances along each axis of a box.

    Attributes
    ----------
    is_fixed
        Whether its parameters are all constants.
    has_density
        Whether its spectral density is known in closed form.
    error
        How far it is from stationary in the box, as a fraction of the variance.
    """

    def __init__(self, cov: gp.BaseCovariance, low: np.ndarray, high: np.ndarray) -> None:
        if holds_array(cov):
            raise ValueError(
                "A grid basis needs a stationary covariance, but this one includes an array with "
                "values for particular points. Use DenseBasis(cov, X)."
            )
        self._cov, self.error = cov, 0.0
        self.has_density = _has_density(cov, len(low))
        corners = np.vstack([np.zeros(len(low)), np.diag(high - low)])
        at_corners = self.at_lags(corners)
        self.is_fixed = is_constant(at_corners)
        self._parameters = random_parameters(at_corners)
        self._cases = self._long_range_draws(at_corners) if self._parameters else [()]
        self._require_stationary(low, high)

    def at_lags(self, lags: np.ndarray) -> TensorVariable:
        """Return the covariance at each row of `lags`, the first of which must be zero."""
        origin = lags[:1]
        # White noise appears only when a set of points is compared with itself.
        parts = [self._cov(origin)[0], self._cov(lags[1:], origin)[:, 0]]
        return pt.concatenate(parts).astype("float64")

    def density(self, omega: np.ndarray) -> TensorVariable:
        """Return the spectral density at each row of angular frequencies."""
        return self._cov.power_spectral_density(omega).astype("float64")

    def plausible(self, outputs: Sequence[TensorVariable]) -> list[list[np.ndarray]]:
        """Evaluate `outputs`, for random parameters at each axis's longest plausible range."""
        function = self._function(outputs)
        return [function(*case) for case in self._cases]

    def _function(self, outputs: Any) -> Callable[..., Any]:
        return interpret(self._parameters, outputs)

    def _long_range_draws(self, at_corners: TensorVariable) -> list[tuple]:
        draws = list(zip(*_prior_draws(self._parameters), strict=True))
        function = self._function(at_corners[1:] / at_corners[0])
        with np.errstate(all="ignore"):
            correlations = np.array([function(*draw) for draw in draws])
        valid = np.flatnonzero(np.isfinite(correlations).all(axis=1))
        if not len(valid):
            raise ValueError(
                "The covariance is zero or NaN for every value tried from its parameters' priors. "
                "Give lengthscales and amplitudes proper priors on the positive numbers."
            )
        ranked = valid[np.argsort(np.abs(correlations[valid]), axis=0, kind="stable")]
        return [draws[i] for i in np.unique(ranked[int(_RANGE_QUANTILE * len(valid))])]

    def _require_stationary(self, low: np.ndarray, high: np.ndarray) -> None:
        # Separations of many sizes, so that a short range cannot hide a dependence on direction.
        rng, n = np.random.default_rng(0), 128
        first, other = rng.uniform(low, high, (2, n, len(low)))
        first[n // 2], first[n // 2 + 1] = low, high
        second = first + (other - first) * np.geomspace(1e-5, 1, n)[:, None]
        lags = np.vstack([np.zeros(len(low)), np.abs(second - first)])
        pairs = [pt.diagonal(accurate(self._cov(first, points))) for points in (None, second)]
        with np.errstate(all="ignore"):
            cases = self.plausible([pt.concatenate(pairs), self.at_lags(lags)])
        for in_place, by_lag in cases:
            if not (np.isfinite(in_place).all() and np.isfinite(by_lag).all()):
                raise ValueError(
                    "The covariance function gave NaN or infinite values. Check that its "
                    "lengthscale and other parameters are finite and positive."
                )
            error = np.abs(in_place - np.r_[np.full(n, by_lag[0]), by_lag[1:]]).max()
            if error > 1e-3 * np.abs(by_lag).max():
                raise ValueError(
                    "A grid basis needs a stationary covariance, one that depends only on the "
                    "distance along each axis, but this one also depends on position or "
                    "direction. Use DenseBasis(cov, X), or put a trend in the mean."
                )
            if by_lag[0] <= 0:
                raise ValueError(f"The covariance's variance is {by_lag[0]:g}. Make it positive.")
            self.error = max(self.error, float(error / by_lag[0]))


def _has_density(cov: Any, n_axes: int) -> bool:
    """Whether ``cov.power_spectral_density`` exists and is right for a grid of `n_axes` axes."""
    # Trying the method is not enough: it takes an added constant for white noise.
    if isinstance(cov, gp.Add):
        return all(_has_density(term, n_axes) for term in factors_of(cov))
    if isinstance(cov, gp.Prod):
        kernels = [term for term in factors_of(cov) if isinstance(term, gp.BaseCovariance)]
        return len(kernels) == 1 and _has_density(kernels[0], n_axes)
    return (
        isinstance(cov, gp.Stationary)
        and not isinstance(cov, gp.RatQuad)  # its density can be infinite at zero
        and type(cov).power_spectral_density is not gp.Stationary.power_spectral_density
        and list(cov.active_dims) == list(range(n_axes))
    )


def _prior_draws(parameters: list[TensorVariable]) -> list[np.ndarray]:
    # The seed is fixed because the draws decide the number of coefficients.
    try:
        return pm.draw(parameters, draws=_PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:  # a flat prior has only its starting point to offer
        return [starting_point(parameter)[None] for parameter in parameters]

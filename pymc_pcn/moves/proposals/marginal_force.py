"""The gradient in θ of the log marginal posterior, if Φ were its quadratic approximation Q.

With the reference N(m, C), Fisher's identity makes it the gradient of log p(θ) plus

    E[-∇Q(u)·(∂offset + ∂B ξ)] = -∇Q(offset + Bm)·(∂offset + ∂B m) - Σⱼ (H B C vⱼ)·∂B vⱼ,

if Σ vⱼvⱼᵀ = I. A few fixed probes vⱼ come close enough: any force keeps a path exact.
"""

from contextlib import suppress
from functools import lru_cache, partial

import numpy as np

from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Context, Posterior, Tilt
from pymc_pcn.references.quadratic import Quadratic

# More probes are more accurate, and each costs about a gradient of the model. A cheap model gets
# as many as take so many operations.
LEAST_PROBES, PROBE_BUDGET = 32, 6e6


@lru_cache(4)
def _probes(n_modes: int, count: int) -> np.ndarray:
    """Neighbouring modes, which are the most correlated, are in different ones."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], n_modes)
    return signs * (np.arange(n_modes) % count == np.arange(min(count, n_modes))[:, None])


class MarginalForce:
    """NaN where θ has no density. It depends on `coeffs` only through their z, which paths keep."""

    def __init__(
        self,
        quadratic: Quadratic,
        posterior: Posterior,
        start: Context,
        coeffs: np.ndarray | None = None,
    ) -> None:
        self.quadratic, self.posterior, self._start, self._z = quadratic, posterior, start, None
        if coeffs is not None and posterior.likelihood.params_gradient is not None:
            self._z = posterior.reference(quadratic, start).whiten(coeffs)

    def __call__(self, hyper: np.ndarray) -> np.ndarray:
        with suppress(Infeasible):
            return self.at(self.posterior.condition(hyper, self._start))
        return np.full(hyper.size, np.nan)

    def at(self, context: Context) -> np.ndarray:
        assert self.posterior.hyper_gradient is not None
        with suppress(Infeasible):
            if np.isfinite(context.log_prior):
                return self.posterior.hyper_gradient(context, self._tilt(context))
        return np.full(context.hyper.size, np.nan)

    def _tilt(self, context: Context) -> Tilt:
        posterior, field_map = self.posterior, context.field_map
        reference = posterior.reference(self.quadratic, context)
        quadratic = self.quadratic.following(partial(posterior.measure, context=context))
        probes = _probes(field_map.n_modes, max(int(PROBE_BUDGET / field_map.cost), LEAST_PROBES))
        spreads = reference.covariance_times(probes)
        fields = field_map.apply(np.vstack([reference.mean, spreads]))
        centre, weights = field_map.offset + fields[0], -quadratic.curved(fields)
        weights[0], params = quadratic.force(centre), np.zeros(context.params.size)
        if posterior.likelihood.params_gradient is not None:
            field = centre if self._z is None else field_map(reference.colour(self._z))
            n_informed = field_map.n_modes - np.vdot(probes, spreads)
            params = self._in_params(quadratic, context, centre, field - centre, n_informed)
        return Tilt(np.vstack([reference.mean, probes]), weights, params)

    def _in_params(
        self,
        quadratic: Quadratic,
        context: Context,
        centre: np.ndarray,
        shift: np.ndarray,
        n_informed: float,
    ) -> np.ndarray:
        """Minus Φ's gradient in its own parameters, at the chain's `shift` from the centre.

        As far as the reference follows them, the shift has no effect, so that part is averaged out.
        """

        def mean_slope(*fields: np.ndarray) -> np.ndarray:
            gradient = self.posterior.likelihood.params_gradient
            assert gradient is not None
            return np.mean([gradient(field, context.params, np.empty(0))[0] for field in fields], 0)

        if (probe := quadratic.probe) is not None and probe.coupling is not None:
            # The reference follows them value by value, so the mean over it is all that is left.
            moves = probe.coupling.masks * probe.shift
            spread = mean_slope(*(centre + moves), *(centre - moves))
            force = -spread - (len(moves) - 1) * (spread - mean_slope(centre))
            return np.nan_to_num(force, nan=0.0, posinf=0.0, neginf=0.0)
        force = -mean_slope(centre + shift, centre - shift)
        if probe is not None:
            middle = quadratic.centre
            bend = mean_slope(middle + probe.shift, middle - probe.shift) - mean_slope(middle)
            reweighting = 4 * bend / (quadratic.weight * probe.rise)  # the gradient of its log
            force += reweighting * (quadratic.curved(shift) @ shift - n_informed) / 2
        return np.nan_to_num(force, nan=0.0, posinf=0.0, neginf=0.0)

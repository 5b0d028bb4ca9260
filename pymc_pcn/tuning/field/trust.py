"""Whether a fit can be trusted: that rounding has spared it, and that its mode holds any mass."""

from dataclasses import replace

import numpy as np

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.choice import kinds, reference_of
from pymc_pcn.references.eigen import prior_reference
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic

STIFF = 1e12  # a whitened curvature beside which an eigensolver's rounding hides those near 1
N_PROBES = 7


def _signs(size: int) -> np.ndarray:
    return np.random.default_rng(0).choice([-1.0, 1.0], size)


def is_stiff(field_map: FieldMap, diagonal: np.ndarray) -> bool:
    """By an estimate of the trace of BᵀHB."""
    pulled = field_map.adjoint(np.sqrt(diagonal) * _signs(diagonal.size))
    return bool(pulled @ pulled > STIFF)


def _rounding(quadratic: Quadratic, field_map: FieldMap) -> float:
    """How far a draw's square under the quadratic is from what its reference takes it for."""
    reference, z = reference_of(quadratic, field_map), _signs(field_map.n_modes)
    shift = reference.colour(z) - reference.mean
    field = field_map.apply(shift)
    error = abs(shift @ shift + field @ quadratic.curved(field) - z @ z)
    return float(np.nan_to_num(error, nan=np.inf))


def most_accurate(quadratic: Quadratic, diagonal: np.ndarray, field_map: FieldMap) -> Quadratic:
    """It or, if rounding spoils it, its whole diagonal curvature in a Cholesky factor.

    That is blind to the scale of a coefficient, such as the slope on a time in seconds since 1970.
    """
    whole = replace(quadratic, root=np.sqrt(diagonal))
    names = [name for name, k in kinds().items() if k.keeps_diagonal and k.cost(field_map, None)]
    candidates = [quadratic, *(replace(whole, factorisation=name) for name in names)]
    return next((q for q in candidates if _rounding(q, field_map) < 1), quadratic)


def beats_the_prior(reference: ReferenceMeasure, posterior: Posterior) -> bool:
    """By the median log-weight of its draws, which bounds the log of the mass that it covers.

    The neck of a funnel has the highest density, and hardly any mass.
    """

    def log_weight(measure: ReferenceMeasure, seed: int) -> float:
        z = np.random.default_rng(seed).standard_normal(measure.mean.size)
        coeffs = measure.colour(z)
        potential = posterior.potential(posterior.field_map(coeffs))
        value = measure.log_determinant - potential - (coeffs - z) @ (coeffs + z) / 2
        return value if np.isfinite(value) else -np.inf

    fitted, prior = (
        np.median([log_weight(measure, seed) for seed in range(N_PROBES)])
        for measure in (reference, prior_reference(reference.mean.size))
    )
    return bool(fitted >= prior - 1)

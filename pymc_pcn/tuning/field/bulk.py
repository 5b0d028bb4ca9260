"""Where the posterior of several predictors has its mass, by Newton's steps on an averaged Φ.

Its mode may be far from there: a mean can meet the data while a scale falls to zero. So Φ is
averaged over a few draws of the latest reference, as in Gaussian variational inference.
"""

import numpy as np

from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.choice import reference_of
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tuning.field.curvature import is_pointwise
from pymc_pcn.tuning.field.optimise import MAX_NEWTON_STEPS, descend
from pymc_pcn.tuning.field.sparse_curvature import coupled_quadratic

N_PAIRS = 4  # of opposite draws
SMALL_GAIN = 0.3  # in log-density


def find_bulk(posterior: Posterior, coeffs: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Central coefficients, and fields about theirs. None unless the predictors are coupled."""
    field_map, field = posterior.field_map, posterior.field_map(coeffs)
    if posterior.is_expensive or is_pointwise(posterior, field, posterior.gradient(field)[1]):
        return None
    noise = np.random.default_rng(0).standard_normal((N_PAIRS, coeffs.size))
    shifts = np.zeros((1, field.size))
    for count in range(MAX_NEWTON_STEPS):
        fields = field_map(coeffs) + shifts
        gradient = np.mean([posterior.gradient(field)[1] for field in fields], axis=0)
        blank = Quadratic(field_map(coeffs), gradient, np.empty(0), 0)
        if (quadratic := coupled_quadratic(posterior, blank, fields)) is None:
            return None
        reference = reference_of(quadratic, field_map)
        coeffs, gain = descend(posterior, coeffs, reference.mean - coeffs, shifts)
        if count > 1 and gain < SMALL_GAIN:
            break
        half = field_map.apply(np.array([reference.colour(z) - reference.mean for z in noise]))
        # Halfway, or a curvature that falls with the spread would make the two swing.
        shifts = (shifts + np.vstack([half, -half])) / 2
    return coeffs, field_map(coeffs) + shifts

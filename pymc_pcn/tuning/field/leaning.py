"""Find the parameters of Φ whose effect a shift of the field undoes."""

from contextlib import suppress

import numpy as np

from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.lean import Lean
from pymc_pcn.references.measure import ReferenceMeasure

STEP = 0.4  # in PyMC's transformed space; long, so that a noise level shows itself as no shift
N_CORRECTIONS = 3
MOST_LEFT = 0.25  # of the force on the field, once it has shifted
MOST_PARAMETERS = 64


def find_lean(posterior: Posterior, reference: ReferenceMeasure, centre: np.ndarray) -> Lean | None:
    """About the present θ, at which `reference` is."""
    places, logs = posterior.params_hyper, posterior.scales.to_logs(posterior.context.hyper)
    if posterior.is_expensive or places.size > MOST_PARAMETERS:
        return None
    slopes = np.zeros((places.size, centre.size))
    for slope, place in zip(slopes, places, strict=True):
        with suppress(Infeasible):
            slope[:] = _slope(posterior, reference, centre, logs, place)
    return Lean(posterior.scales, places, logs[places], slopes) if slopes.any() else None


def _slope(
    posterior: Posterior,
    reference: ReferenceMeasure,
    centre: np.ndarray,
    logs: np.ndarray,
    place: int,
) -> np.ndarray:
    """How the field's mean answers one parameter; zero unless that leaves little force on it."""
    here, field_map = posterior.context, posterior.field_map
    steps = np.array([STEP, -STEP])
    ends = logs + np.outer(steps, np.arange(logs.size) == place)
    sides = [posterior.condition(posterior.scales.from_logs(end), here) for end in ends]
    resting = posterior.gradient(centre, here)[1]

    def forces(slope: np.ndarray) -> np.ndarray:
        """On z, at either end."""
        fields = centre + np.outer(steps, slope)
        gradients = [posterior.gradient(*own)[1] for own in zip(fields, sides, strict=True)]
        pulls = field_map.adjoint(np.nan_to_num(resting - gradients, nan=0, posinf=0, neginf=0))
        return np.array([reference.pull_back(pull) for pull in pulls])

    slope = np.zeros(centre.size)
    left = first = forces(slope)
    for _ in range(N_CORRECTIONS):
        shift = reference.colour((left[0] - left[1]) / (2 * STEP)) - reference.mean
        slope = slope + field_map.apply(shift[None])[0]
        left = forces(slope)
    return slope * (np.linalg.norm(left) < MOST_LEFT * np.linalg.norm(first))

"""How the field's mean and deviations answer each of Φ's own parameters.

A step in one changes the slope and curvature that a probe measures. Those move the mean and the
deviations, so the probe moves and measures again, until the two agree.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Context, Posterior
from pymc_pcn.references.lean import Lean
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic

# In PyMC's transformed space. The longest evens out kinks, and the others suit small units.
STEPS = 0.1 ** np.arange(1, 8)
N_ROUNDS, DAMPING = 8, 0.6  # undamped, a skewed value's mean and deviation would swing
MOST_PARAMETERS = 64


def leaning(
    quadratic: Quadratic, posterior: Posterior, reference: ReferenceMeasure, shifts: np.ndarray
) -> Quadratic:
    """About the present θ, where `shifts` are fields drawn from `reference`, less its mean.

    With no `shifts`, the deviations are left as they are.
    """
    places, logs = posterior.params_hyper, posterior.scales.to_logs(posterior.context.hyper)
    if posterior.is_expensive or not 0 < places.size <= MOST_PARAMETERS:
        return quadratic
    responses = np.zeros((2, places.size, quadratic.centre.size))
    for row in range(places.size):
        own = places[row : row + 1]
        lean = Lean(posterior.scales, own, logs[own], *np.zeros((2, 1, quadratic.centre.size)))
        if _settles(lean, quadratic, posterior, reference, shifts):
            responses[:, row] = lean.slopes[0], lean.widenings[0]
    return replace(quadratic, lean=Lean(posterior.scales, places, logs[places], *responses))


def _stepped(lean: Lean, quadratic: Quadratic, posterior: Posterior) -> tuple[float, Context] | None:
    """The longest step that leaves most of the curvature as it is, and the context there."""
    here, curvature = posterior.context, quadratic.curved(quadratic.probe.shift)  # type: ignore
    for step in STEPS:
        logs = lean.scales.to_logs(here.hyper)
        logs[lean.places] += step
        with suppress(Infeasible):
            there = posterior.condition(lean.scales.from_logs(logs), here)
            moved = posterior.follow(quadratic, there)
            change = moved.curved(quadratic.probe.shift) - curvature  # type: ignore
            if moved is not quadratic and np.abs(change).sum() < 0.3 * np.abs(curvature).sum():
                return step, there
    return None


def _settles(
    lean: Lean,
    quadratic: Quadratic,
    posterior: Posterior,
    reference: ReferenceMeasure,
    shifts: np.ndarray,
) -> bool:
    """Find the response to the one parameter that `lean` has, in place."""
    if (found := _stepped(lean, quadratic, posterior)) is None:
        return False
    (step, there), field_map, misses = found, posterior.field_map, []
    curved, squares = quadratic.curved(shifts), np.sum(shifts**2, axis=0)
    for _ in range(N_ROUNDS):
        moved = posterior.follow(replace(quadratic, lean=lean), there)
        force = moved.force(quadratic.centre) + quadratic.gradient
        forces = np.vstack([force, (curved - moved.curved(shifts)) / 2]) / step
        answers = field_map.apply(reference.covariance_times(field_map.adjoint(forces)))
        widening = np.sum(answers[1:] * shifts, axis=0) / np.where(squares > 0, squares, 1)
        miss = answers[0] - lean.slopes, widening - lean.widenings
        lean.slopes += DAMPING * miss[0]
        lean.widenings += DAMPING * miss[1]
        sizes = np.abs(quadratic.probe.shift)  # type: ignore
        misses.append(np.linalg.norm([miss[0] / np.where(sizes > 0, sizes, 1), miss[1]]))
    return bool(misses[-1] < misses[0])

"""Learn a quadratic's lean, from the field's mean and deviations at a few other θ.

There, a probe measures a new quadratic. That moves the mean and the deviations, so the probe moves
and measures again, until the two agree.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Context, Posterior
from pymc_pcn.references.choice import reference_of
from pymc_pcn.references.lean import Lean
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tuning.learner import Window

REACH = 2.0  # of each step, in deviations of θ
MOST_ROUNDS, DAMPING = 6, 0.7  # undamped, a skewed value's mean and deviation would swing
TOLERANCE, LARGEST_MISS = 0.05, 0.5  # in the field's deviations
MOST_PARAMETERS = 16


def leaning(quadratic: Quadratic, window: Window, noise: np.ndarray) -> Quadratic:
    """About the present θ. The deviations come from the rows of `noise`, if it has any."""
    posterior, places = window.posterior, window.posterior.params_hyper
    if window.hyper_root is None or posterior.is_expensive:
        return quadratic
    if not 0 < places.size <= MOST_PARAMETERS:
        return quadratic
    here, scales = posterior.context, posterior.scales.among(places)  # a rate acts by its log
    logs, root = scales.to_logs(here.hyper), scales.slopes(here.hyper)[:, None] * window.hyper_root
    # The principal axes of Φ's parameters, along which the rest of θ takes its mean given them.
    axes, sds, directions = np.linalg.svd(root[places], full_matrices=False)
    steps, axes = REACH * directions @ root.T, (axes / (REACH * sds)).T
    resting, last = _moments(quadratic, here, noise), getattr(window.fit.quadratic, "lean", None)
    ends = np.full((2, places.size, *resting.shape), np.nan)
    for side, axis in np.ndindex(2, places.size):
        hyper = scales.from_logs(logs + (1 - 2 * side) * steps[axis])
        guess = last(hyper) - last(here.hyper) if last else 0 * resting
        with suppress(Infeasible):
            there = posterior.condition(hyper, here)
            ends[side, axis] = _settled(guess, quadratic, posterior, there, noise, resting)
    ends = np.nan_to_num(np.where(np.isnan(ends), -ends[::-1], ends))  # a line, if one end failed
    terms = np.r_[ends[0] - ends[1], ends[0] + ends[1]].reshape(2 * places.size, -1) / 2
    return replace(quadratic, lean=Lean(scales, places, logs[places], axes, terms))


def _moments(quadratic: Quadratic, context: Context, noise: np.ndarray) -> np.ndarray:
    """The field's mean, and the log of its deviations."""
    field_map = context.field_map
    reference, moments = reference_of(quadratic, field_map), np.zeros((2, field_map.size))
    moments[0] = field_map(reference.mean)
    if len(noise):
        shifts = field_map.apply(np.array([reference.colour(z) for z in noise]) - reference.mean)
        moments[1] = np.log(np.sum(shifts**2, axis=0) + 1e-300) / 2
    return moments


def _settled(
    moves: np.ndarray,
    quadratic: Quadratic,
    posterior: Posterior,
    context: Context,
    noise: np.ndarray,
    resting: np.ndarray,
) -> np.ndarray:
    """The `moves` at which the measured quadratic gives them again; NaN if none is found."""
    assert quadratic.probe is not None
    units = np.array([np.abs(quadratic.probe.shift) + 1e-300, np.ones(moves.shape[1])])
    best, rates, last = (LARGEST_MISS, np.nan * moves), np.full(moves.shape, DAMPING), 0 * moves
    for _ in range(MOST_ROUNDS):
        moved = posterior.follow(quadratic, context, moves)
        if moved is quadratic:
            break
        miss = _moments(moved, context, noise) - resting - moves
        size = np.mean((miss / units) ** 4) ** 0.25  # a few values may spoil the whole
        rates = np.where(miss * last < 0, rates / 2, rates)
        moves, last = moves + rates * miss, miss
        best = (size, moves) if size < best[0] else best
        if not size > TOLERANCE:
            break
    return best[1]

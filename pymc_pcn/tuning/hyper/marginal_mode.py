"""The mode of the hyperparameters' marginal posterior under Laplace's approximation, as in INLA.

A random walk would take hundreds of moves to get there, and more to learn its own scales.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.optimize import minimize

from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.problem.taped import MAX_WALKED, Routines
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tapes.program import Program
from pymc_pcn.tapes.vector import Level
from pymc_pcn.tuning.learner import Fit, Learner, Window
from pymc_pcn.tuning.survival import survived

_log = logging.getLogger("pymc.pcn")

QUIET_SECONDS = 10
MAX_STEPS = 20
STEPS_PER_FIT = 2  # of θ under one approximation of the likelihood, which costs far more than they
N_PAIRS = 2  # of opposite draws
SMALL_GAIN = 0.3  # in log-density, for each hyperparameter: a typical draw is 0.5 below the mode
# The scale of other hyperparameters would go to zero, down a funnel that has no mode. So it is tied
# to its start, by a Gaussian of this deviation.
TETHER = 0.15
LONGEST_STEP = 30.0  # in steps of the finite differences, which are about half a deviation each

Objective = Callable[[np.ndarray], float]


def find_marginal_mode(window: Window, learner: Learner) -> np.ndarray | None:
    """Move the context, the fit and the window's coefficients there. Returns θ's covariance."""
    fit, posterior = window.fit, window.posterior
    start, stiffness = posterior.context.hyper, np.zeros(posterior.context.hyper.size)
    stiffness[posterior.necks] = TETHER**-2

    def objective(hyper: np.ndarray) -> float:
        return _energy(fit, posterior, hyper) + stiffness @ (hyper - start) ** 2 / 2

    def force(hyper: np.ndarray) -> np.ndarray:
        routines = posterior.routines(fit.quadratic)
        if routines is None or fit.quadratic is None:
            return np.zeros(hyper.size)
        program = _program(routines, fit.quadratic, posterior, True)
        program[routines.mean][:], program[routines.factor][:] = hyper, np.eye(hyper.size).ravel()
        points = _points(routines.z.size, fit)
        slopes = np.empty((len(points), hyper.size))
        for z, out in zip(points, slopes, strict=True):
            program.run("joint", np.r_[np.zeros(hyper.size), z], out)
        return -slopes.mean(axis=0) - stiffness * (hyper - start)

    has_many = posterior.context.hyper.size > MAX_WALKED and posterior.routines(fit.quadratic)
    advance = partial(_descend, force=force) if has_many else _newton_step
    widths, covariance = np.full(posterior.context.hyper.size, 0.1), None
    shown = time.monotonic()
    with np.errstate(all="ignore"):
        for count in range(1, MAX_STEPS + 1):
            found = advance(objective, posterior.context.hyper, widths)
            if found is None:
                break
            hyper, covariance, gain = found
            is_near = gain < SMALL_GAIN * hyper.size
            if time.monotonic() - shown > QUIET_SECONDS:  # the progress bar stands still meanwhile
                _log.info(
                    "Finding the hyperparameters' mode: step %d of at most %d", count, MAX_STEPS
                )
                shown = time.monotonic()
            posterior.context = posterior.condition(hyper, posterior.context)
            if is_near or count % STEPS_PER_FIT == 0:
                _refit(window, learner)
            if is_near:
                break
    return covariance


def _refit(window: Window, learner: Learner) -> None:
    """Afresh at the present θ. If that fails, the last quadratic stays."""
    fit, posterior, found = window.fit, window.posterior, None
    last, reference = fit.quadratic, fit.under(posterior.context, posterior)
    fit.quadratic, window.coeffs = None, getattr(reference, "mean", window.coeffs)
    with survived("a new reference"):
        found = learner.refit(window)
    if found is None:
        fit.quadratic = last
    else:
        window.coeffs = found


def _program(
    routines: Routines, quadratic: Quadratic, posterior: Posterior, with_paths: bool
) -> Program:
    context = posterior.context
    return routines.program(quadratic, context.hyper, context, posterior.with_gradient, with_paths)


def _points(size: int, fit: Fit) -> np.ndarray:
    """The mean or, with several predictors, opposite draws: `field/bulk.py` explains why."""
    if fit.quadratic is None or not fit.quadratic.is_coupled:
        return np.zeros((1, size))
    noise = np.random.default_rng(0).standard_normal((N_PAIRS, size))
    return np.r_[noise, -noise]


def _energy(fit: Fit, posterior: Posterior, hyper: np.ndarray) -> float:
    """Minus the log of the joint density over the reference's, but for a constant.

    It is averaged over fixed `_points`.
    """
    value = np.inf
    if (routines := posterior.routines(fit.quadratic)) and fit.quadratic:
        program = _program(routines, fit.quadratic, posterior, False)
        program[routines.squares][:], value = 1.0, program.run(Level.HYPER, hyper)
        value += np.mean([program.run("residual", z) for z in _points(routines.z.size, fit)])
    else:
        with suppress(Infeasible):
            context = posterior.condition(hyper, posterior.context)
            if np.isfinite(context.log_prior) and (reference := fit.under(context, posterior)):
                noise = _points(reference.mean.size, fit)
                ends = [posterior.locate(reference.colour(z), context) for z in noise]
                value = np.mean([at.potential + at.coeffs @ at.coeffs / 2 for at in ends])
                value -= (
                    context.log_prior
                    + reference.log_determinant
                    + np.mean(noise**2) * noise[0].size / 2
                )
    return float(value) if np.isfinite(value) else np.inf


def _newton_step(
    objective: Objective, start: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The next point, the inverse curvature, and the fall in `objective`. It tunes `widths`."""
    value, size = objective(start), start.size
    above, below = np.transpose([_sides(objective, start, value, widths, i) for i in range(size)])
    steps, hessian = np.diag(widths), np.diag(above + below)
    for i, j in zip(*np.tril_indices(size, -1), strict=True):
        mixed = objective(start + steps[i] + steps[j]) - value - above[i] - above[j]
        hessian[i, j] = hessian[j, i] = mixed if np.isfinite(mixed) else 0
    if not np.isfinite(hessian).all():
        return None
    curvatures, axes = np.linalg.eigh(hessian)
    inverse = axes / np.maximum(np.abs(curvatures), 1e-3) @ axes.T
    step = inverse @ (below - above) / 2
    step *= widths / max(np.abs(step).max() / LONGEST_STEP, 1)
    # The first step that gains may do so along some axes, and overshoot far along another.
    best, most = start, 0.0
    for _ in range(8):
        if (gain := value - objective(start + step)) > most:
            best, most = start + step, gain
        elif most:
            break
        step /= 3
    return best, steps @ inverse @ steps, most


def _descend(
    objective: Objective,
    start: np.ndarray,
    widths: np.ndarray,
    force: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray, float]:
    """The same by L-BFGS, where a whole Hessian would cost too much. Its inverse is diagonal."""
    value = objective(start)
    bends = [abs(sum(_sides(objective, start, value, widths, i))) for i in range(start.size)]

    def scaled(shift: np.ndarray) -> tuple[float, np.ndarray]:
        hyper = start + widths * shift
        rise = objective(hyper) - value
        return min(rise, 1e10), np.nan_to_num(-force(hyper) * widths)

    bounds, options = [(-LONGEST_STEP, LONGEST_STEP)] * start.size, {"maxfun": 15, "gtol": 0.05}
    found = minimize(scaled, np.zeros(start.size), jac=True, bounds=bounds, options=options)
    variances = widths**2 / np.clip(np.nan_to_num(bends, nan=np.inf), 0.03, 1e3)
    return start + widths * found.x * (found.fun < 0), np.diag(variances), max(-found.fun, 0.0)


def _sides(
    objective: Objective, start: np.ndarray, value: float, widths: np.ndarray, axis: int
) -> list[float]:
    """The rise on either side along one axis, at a width that suits it, whatever its unit."""
    for tries_left in range(16, -1, -1):
        step = widths * (np.arange(start.size) == axis)
        rises = [objective(start + step) - value, objective(start - step) - value]
        bend = abs(sum(rises))
        if 0.03 < bend < 1.5 or not tries_left:
            break
        widths[axis] *= np.clip(0.5 / np.sqrt(bend), 0.1, 4) if np.isfinite(bend) else 0.2
    return rises

"""Choose what to learn and how hard to work, from the options and the problem's structure."""

from dataclasses import replace

import numpy as np

from pymc_pcn.engine.options import Options
from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.moves.kernels.transition import Kernel
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.choice import cheapest
from pymc_pcn.references.eigen import check_reference, prior_reference
from pymc_pcn.tuning.field.low_rank import LowRankLearner
from pymc_pcn.tuning.field.online import OnlineLearner
from pymc_pcn.tuning.field.windowed import CorrelatedLearner, WindowedLearner
from pymc_pcn.tuning.learner import Learner, Plan
from pymc_pcn.tuning.solver.surrogate import SurrogateLearner

# Each limit on substeps trades the independence of stored draws for the length of a default run.
MAX_SUBSTEPS = 256
MAX_SUBSTEPS_IN_PYTHON = 32
MAX_SUBSTEPS_WITH_SOLVER = 8
MAX_SUBSTEPS_WITH_HYPER = 16
OPERATIONS_PER_DRAW = 4e8  # with hyperparameters, as `references/measure.py` counts them


def make_plan(kernel: Kernel, options: Options, posterior: Posterior) -> Plan:
    n_modes, schedule = posterior.field_map.n_modes, options.schedule
    learner, prior = _choose_learner(options, posterior), prior_reference(n_modes)
    if options.reference is not None:
        check_reference(options.reference, n_modes)
    if schedule is not None:
        schedule.check_order(n_modes)
    substeps = _substeps_range(kernel, posterior) if options.substeps == "auto" else None
    is_free, likelihood = (
        options.adaptation == "auto" and options.fits_quadratic,
        posterior.likelihood,
    )
    may_fall_back = is_free and learner is LowRankLearner and not likelihood.is_delayed
    may_drop = (
        is_free and likelihood.is_expensive and not (likelihood.gradient or likelihood.is_delayed)
    )
    if options.tuning_solves is not None and not likelihood.is_expensive:
        raise ValueError(
            "`tuning_solves` caps the calls of a solver, and the step's part of the model has "
            "none. Leave it out, and shorten tuning with `tune`."
        )
    fitting = _threshold(kernel, posterior), options.adaptation == "fisher", schedule
    initial, target = (
        options.reference or prior,
        options.target_accept if kernel.uses_beta else None,
    )
    plan = Plan(learner, initial, *fitting, target, substeps, may_fall_back, kernel.uses_path)
    is_minor = kernel.uses_path and posterior.basis_moves and not likelihood.is_expensive
    return replace(
        plan,
        may_drop=may_drop,
        tuning_solves=options.tuning_solves,
        may_raise_target=is_minor and options.is_target_default,
    )


def _choose_learner(options: Options, posterior: Posterior) -> type[Learner]:
    has_gradient = posterior.likelihood.gradient is not None
    if options.adaptation == "fisher" and not (has_gradient or options.finite_differences):
        raise ValueError(
            "adaptation='fisher' needs the gradient of the log-likelihood, and the model has "
            "none. Use adaptation='auto' or 'moments', or give black_box a `vjp`."
        )
    if options.adaptation in (None, "fixed"):
        return Learner
    if options.schedule is not None:
        return OnlineLearner
    if not (options.fits_quadratic and posterior.field_map.size):
        return WindowedLearner
    if has_gradient:
        return LowRankLearner
    return SurrogateLearner if _likelihood_curves(posterior) else CorrelatedLearner


def _likelihood_curves(posterior: Posterior) -> bool:
    """If Φ is linear in the solver's output, that is a log-likelihood, with no curvature."""
    likelihood, context = posterior.likelihood, posterior.context
    if likelihood.partials is None:
        return False
    slopes = [
        likelihood.partials(context.field_map.offset, context.params, outputs)[2]
        for outputs in np.random.default_rng(0).uniform(0.2, 0.8, (2, likelihood.n_outputs))
    ]
    return not (np.allclose(slopes[0], slopes[1], rtol=1e-9, atol=0) and slopes[0].any())


def _substeps_range(kernel: Kernel, posterior: Posterior) -> tuple[int, int]:
    has_hyper, is_compiled = posterior.context.hyper.size, posterior.likelihood.compiled
    if posterior.is_expensive:
        return 1, MAX_SUBSTEPS_WITH_SOLVER // (2 if has_hyper else 1)
    if has_hyper:
        affordable = max(int(OPERATIONS_PER_DRAW / _substep_cost(posterior)), 2)
        return 1, min(affordable, MAX_SUBSTEPS_WITH_HYPER)
    # Storing a draw costs more than a few transitions of a tiny field, and little for a large one.
    width = posterior.field_map.n_modes + posterior.field_map.size
    least = int(np.clip(2000 // width, 1, 6)) if is_compiled and not kernel.uses_path else 1
    most = MAX_SUBSTEPS if is_compiled else MAX_SUBSTEPS_IN_PYTHON
    return least, min(most, max(2**19 // width, 16))


def _substep_cost(posterior: Posterior) -> float:
    """Of a new reference, of Python for each term of the map, and of evaluating Φ."""
    field_map = posterior.field_map
    factor = cheapest(field_map, None, True)[1] if posterior.basis_moves else 0.0
    return factor + 6e6 * max(len(field_map.terms), 1) + 1e4 * field_map.size


def images_are_cheap(field_map: FieldMap) -> bool:
    """Whether a gradient on the active directions costs less than one through the basis."""
    return field_map.is_dense or field_map.size**2 <= 20 * field_map.n_modes


def _threshold(kernel: Kernel, posterior: Posterior) -> float:
    if posterior.basis_moves:
        return 0.02  # hyperparameters may raise a curvature later
    if kernel.uses_gradient and not images_are_cheap(posterior.field_map):
        return 0.5  # the gradient acts on all modes, and deals with mild curvature itself
    return 0.02 if kernel.uses_path else 0.05

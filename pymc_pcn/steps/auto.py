"""Choose a step from the structure of a model."""

import logging
import warnings
from contextlib import suppress
from typing import Any

import pymc as pm
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable

from pymc_pcn.reading.reader import NoGradient
from pymc_pcn.reading.survey import MAX_HYPER, Survey
from pymc_pcn.steps.inf_hmc import InfHMC
from pymc_pcn.steps.pcn import PCN_MV

_log = logging.getLogger("pymc.pcn")

MAX_BESIDE_SOLVER = 20  # hyperparameters, which there have no gradient to follow
TUNE = 500  # draws: the last fit is made after 400, and the rest settle the step size
CHOICES = {kind.__name__: kind for kind in (InfHMC, PCN_MV)}
NUTS_KEYWORDS = ("model", "rng", "initial_point", "compile_kwargs")


def auto(**keywords: Any) -> Any:
    """The best step for a model: ``pm.sample(step=auto())``.

    That is `InfHMC` if the likelihood has a gradient, and `PCN_MV` if not. It takes the Gaussian
    variables, all the continuous ones that are tied to them, and missing responses. Long
    vectors of effects with other priors count as Gaussian. It returns ``pm.NUTS`` where it cannot
    help: if there are none of these, if Gaussian arrays multiply each other, or if the
    hyperparameters are more than 100, or more than half as many as the Gaussian values. Where
    NUTS may not apply either, it returns an empty list, and PyMC chooses. The choice is logged,
    and never depends on a clock.

    Parameters
    ----------
    **keywords
        Those of :class:`~pymc_pcn.steps.families.AdaptiveStep`, such as ``model``. With ``vars`` or
        ``hyper``, the split is yours.
    """
    model = keywords["model"] = pm.modelcontext(keywords.get("model"))
    point = keywords["initial_point"] = keywords.get("initial_point") or model.initial_point(0)
    is_free = keywords.get("vars") is None and keywords.get("hyper") is None
    step = _choose(Survey(model, point), dict(keywords), is_free)
    if is_free:  # so that a stored run can go on with what an earlier release chose
        step.auto_keywords = {k: x for k, x in keywords.items() if k not in ("vars", "hyper")}
    return step


class _NoSteps(list):
    """An empty list that takes attributes."""


def _choose(survey: Survey, keywords: dict[str, Any], is_free: bool) -> Any:
    model = survey.model
    if is_free:
        effects = [] if survey.calls_solver else survey.other_effects(survey.suitable)
        block = [*survey.suitable, *effects]
        tied = [*effects, *survey.tied_to(block)]
        if obstacle := _obstacle(survey, tied, effects):
            return _leave_to_pymc(survey, obstacle, keywords)
        if block and (survey.total(tied) <= MAX_BESIDE_SOLVER or not survey.calls_solver):
            keywords["hyper"] = tied
    try:
        step, reason = InfHMC(**keywords), "the likelihood has a gradient"
    except NoGradient:
        step, reason = PCN_MV(**keywords), "the likelihood has no gradient"
    if not survey.calls_solver and len(step.vars) == len(model.value_vars):
        step.default_tune_steps = TUNE  # PyMC 6 reads this
    _log.info("auto: %s, since %s.", type(step).__name__, reason)
    _warn_if_left(survey, step.var_names)
    return step


def _obstacle(survey: Survey, tied: list[Variable], effects: list[Variable]) -> str | None:
    if not (survey.suitable or effects or survey.solver_inputs([])):
        return "the model has no Gaussian variable that pCN moves can take"
    if survey.calls_solver:
        return None
    if factors := survey.factors():
        return f"the Gaussian variables {[rv.name for rv in factors]} multiply each other"
    tied = [rv for rv in tied if rv not in effects]
    if survey.total(tied) > survey.most_hyper([*survey.suitable, *effects]):
        return (
            f"the model's {survey.total(survey.suitable):,} Gaussian values are tied to "
            f"{survey.total(tied):,} others, in {[rv.name for rv in tied]}"
        )
    return None


def _leave_to_pymc(survey: Survey, reason: str, keywords: dict[str, Any]) -> Any:
    values, step = survey.model.continuous_value_vars, _NoSteps()
    if values and not survey.calls_solver:
        with suppress(NotImplementedError, NullTypeGradError):
            step = pm.NUTS(values, **{k: keywords[k] for k in NUTS_KEYWORDS if k in keywords})
    _log.info("auto: PyMC's %s, since %s.", "NUTS" if step else "own choice of steps", reason)
    _warn_if_left(survey, ())
    return step


def _warn_if_left(survey: Survey, taken: tuple[str, ...]) -> None:
    is_taken = {rv: survey.model.rvs_to_values[rv].name in taken for rv in survey.sizes}
    largest = max(survey.sizes, key=lambda rv: (survey.sizes[rv], is_taken[rv]), default=None)
    if largest is not None and not is_taken[largest]:
        warnings.warn(
            f"The model's largest variable, {largest.name!r}, is left to PyMC, so expect no gain. "
            "This package speeds up untransformed Gaussian variables that have "
            f"at most {MAX_HYPER} other continuous scalars tied to them.",
            stacklevel=5 - bool(taken),
        )

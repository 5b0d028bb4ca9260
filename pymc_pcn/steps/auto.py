"""Choose a step from the structure of a model."""

import logging
import warnings
from typing import Any

import pymc as pm

from pymc_pcn.graph.reader import NoGradient
from pymc_pcn.graph.survey import Survey
from pymc_pcn.steps.inf_hmc import InfHMC
from pymc_pcn.steps.pcn import PCN_MV

_log = logging.getLogger("pymc.pcn")

# Past this many hyperparameters, a random walk in them does worse than NUTS on the whole model.
MAX_TIED = 20
TUNE = 500  # draws: the last fit is made after 400, and the rest settle the step size


def auto(**keywords: Any) -> Any:
    """The best step, or list of steps, for a model: ``pm.sample(step=auto())``.

    That is `InfHMC` if the likelihood has a gradient, and `PCN_MV` if not. It takes the Gaussian
    variables, and as hyperparameters all the continuous ones that are tied to them. If those are
    more than 20 scalars, the whole model is left to PyMC rather than split, and the result is an
    empty list. The choice is logged, and never depends on a clock.

    Parameters
    ----------
    **keywords
        Those of :class:`~pymc_pcn.steps.families.AdaptiveStep`, such as ``model``. With ``vars`` or
        ``hyper``, the split is yours.
    """
    model = pm.modelcontext(keywords.get("model"))
    point = keywords["initial_point"] = keywords.get("initial_point") or model.initial_point(0)
    survey = Survey(model, point)
    if keywords.get("vars") is None and keywords.get("hyper") is None:
        tied = survey.tied_to(survey.suitable)
        n_tied = sum(survey.sizes[rv] for rv in tied)
        if not (survey.suitable or survey.solver_inputs([])):
            return _leave_to_pymc(survey, "it has no Gaussian variable that pCN moves can take")
        if survey.suitable and n_tied <= MAX_TIED:
            keywords["hyper"] = tied
        elif not survey.calls_solver:
            names = [rv.name for rv in tied]
            return _leave_to_pymc(
                survey, f"its Gaussian variables are tied to {n_tied:,} others, in {names}"
            )
    try:
        step, reason = InfHMC(**keywords), "the likelihood has a gradient"
    except NoGradient:
        step, reason = PCN_MV(**keywords), "the likelihood has no gradient"
    if not survey.calls_solver and len(step.vars) == len(model.value_vars):
        step.default_tune_steps = TUNE  # PyMC 6 reads this
    _log.info("auto: %s, since %s.", type(step).__name__, reason)
    _warn_if_left(survey, step.var_names)
    return step


def _leave_to_pymc(survey: Survey, reason: str) -> list:
    _log.info("auto: PyMC's own steps take the model, since %s.", reason)
    _warn_if_left(survey, ())
    return []


def _warn_if_left(survey: Survey, taken: tuple[str, ...]) -> None:
    is_taken = {rv: survey.model.rvs_to_values[rv].name in taken for rv in survey.sizes}
    largest = max(survey.sizes, key=lambda rv: (survey.sizes[rv], is_taken[rv]), default=None)
    if largest is not None and not is_taken[largest]:
        warnings.warn(
            f"The model's largest variable, {largest.name!r}, is left to PyMC, so expect no gain. "
            "This package speeds up untransformed Gaussian variables that have "
            f"at most {MAX_TIED} other continuous scalars tied to them.",
            stacklevel=4 - bool(taken),
        )

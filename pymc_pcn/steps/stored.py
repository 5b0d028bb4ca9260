"""A stored run goes on with the steps that began it, whatever this release would choose."""

import logging
from typing import Any

import pymc as pm
from pymc.step_methods.compound import flatten_steps

from pymc_pcn.steps.auto import CHOICES, NUTS_KEYWORDS
from pymc_pcn.steps.protocol import FunctionSpaceStep

_log = logging.getLogger("pymc.pcn")


def as_stored(step: Any, sampler: list[dict[str, Any]], model: pm.Model) -> Any:
    """`sampler` describes the run's steps. Only what the user left to us is changed."""
    if step is None or not sampler:
        return step
    is_list = isinstance(step, list | tuple) and not hasattr(step, "auto_keywords")
    steps: list[Any] = []
    for given in step if is_list else [step]:
        # The run's description lists the parts of a compound step one by one.
        place = sum(len(flatten_steps(own)) for own in steps)
        found = _as_then(given, sampler[place], model) if place < len(sampler) else given
        steps += found if isinstance(found, list) else [found]
    return steps


def _as_then(step: Any, before: dict[str, Any], model: pm.Model) -> Any:
    free = {model.rvs_to_values[rv].name: rv for rv in model.free_RVs}
    if not set(before["vars"]) <= set(free):
        return step  # another model, which the checkpoint refuses
    kind, variables, hyper = before["class"], before["vars"], before["settings"].get("hyper", [])
    block = [free[name] for name in variables if free[name].name not in hyper]
    keywords = getattr(step, "auto_keywords", None)
    if keywords is not None and kind != type(step).__name__:
        if kind in CHOICES:
            step = CHOICES[kind](block, **keywords | {"hyper": hyper})
        elif kind == "NUTS" and len(block) == len(model.continuous_value_vars):
            step = pm.NUTS(
                block, **{key: keywords[key] for key in NUTS_KEYWORDS if key in keywords}
            )
        else:
            return []  # PyMC chose, and chooses the same again
    elif isinstance(step, FunctionSpaceStep) and kind == type(step).__name__:
        is_same = (variables, hyper) == (list(step.var_names), step.settings["hyper"])
        if is_same or not step._chose_variables:
            return step
        step = step._on(block, hyper)
    else:
        return step
    _log.info("%s takes %s, as it did when the run began.", kind, variables)
    return step

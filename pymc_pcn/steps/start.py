"""Start a chain at PyMC's point or, if that is a default with no density, near it."""

from contextlib import suppress

import numpy as np
import pymc as pm

from pymc_pcn.graph.evaluator import Point
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.steps.model_chain import ModelChain

N_TRIES = 20


def start_chain(
    chain: ModelChain, model: pm.Model, point: Point, is_tuning: bool, rng: np.random.Generator
) -> None:
    try:
        chain.follow(point, is_tuning, rng)
    except Infeasible:
        names = _left_at_default(model, point)
        for _ in range(N_TRIES if names else 0):
            with suppress(Infeasible):
                return chain.follow(_nearby(chain, point, names, rng), is_tuning, rng)
        raise


def _left_at_default(model: pm.Model, point: Point) -> set[str]:
    """PyMC does not tell a step its `initvals`, so they show only as changes to the default."""
    default = model.initial_point(random_seed=0)
    unset = [rv for rv in model.free_RVs if model.rvs_to_initial_values.get(rv) is None]
    names = [model.rvs_to_values[rv].name for rv in unset]
    return {name for name in names if np.array_equal(point[name], default[name])}


def _nearby(chain: ModelChain, point: Point, names: set[str], rng: np.random.Generator) -> Point:
    """Jitter as NUTS does, but the block in prior standard deviations, whatever its unit."""
    target, values = chain.target, {name: np.array(value) for name, value in point.items()}
    for name in sorted(names.intersection(target.hyper_names)):
        values[name] += rng.uniform(-1, 1, values[name].shape)
    context = target.condition(values)
    coeffs = target.whiten(values, context)
    for name, span in zip(target.block_names, target.spans, strict=True):
        if name in names:
            coeffs[span] = rng.uniform(-1, 1, span.stop - span.start)
    return values | target.values_of(coeffs, context)

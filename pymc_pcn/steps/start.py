"""Start a chain at PyMC's point or, where that is only a default, somewhere better."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm

from pymc_pcn.engine.chain import Chain
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.symbolic.evaluator import Point
from pymc_pcn.tuning.field.optimise import has_one_mode

if TYPE_CHECKING:
    from pymc_pcn.steps.model_chain import ModelChain

N_TRIES = 20
N_HALVINGS = 8
ABSURD = 1e6  # a start whose potential is this many times the default's may lead a search nowhere


def start_chain(chain: ModelChain, point: Point, is_tuning: bool, rng: np.random.Generator) -> None:
    model = chain.reader.model
    _start_feasibly(chain, model, point, is_tuning, rng)
    engine, target, options = chain.engine, chain.target, chain.engine.options
    if not (is_tuning and options.fits_quadratic and options.reference is None):
        return
    bulk = target.bulk(target.block_names, chain.context)
    if not has_one_mode(engine.posterior, engine.state.position.coeffs, bulk):
        _scatter(engine, target.bulk(_left_at_default(model, point), chain.context), rng)


@np.errstate(all="ignore")
def _scatter(engine: Chain, spread: np.ndarray, rng: np.random.Generator) -> None:
    """Go to a draw of the prior, so that chains can find different modes. No spread, no move."""
    posterior, start = engine.posterior, engine.state.position
    step = spread * rng.standard_normal(spread.size) - (spread > 0) * start.coeffs
    limit = start.potential + ABSURD * (abs(start.potential) + 1)
    n_spare = (engine.options.tuning_solves or np.inf) // posterior.evals_per_call // 2
    for count in range(int(min(N_HALVINGS, n_spare)) if step.any() else 0):
        found = posterior.locate(start.coeffs + step / 2**count, posterior.context)
        if -np.inf < found.potential < limit and np.isfinite(found.byproducts).all():
            engine.state.position = found
            return


def _start_feasibly(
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
    context = target.condition(values, chain.context)
    coeffs = target.whiten(values, context)
    for name, span in zip(target.block_names, target.spans, strict=True):
        if name in names:
            coeffs[span] = rng.uniform(-1, 1, span.stop - span.start)
    return values | target.values_of(coeffs, context)

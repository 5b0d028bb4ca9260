"""From the arguments of `sample` to steps, starting points and outputs, as in `pm.sample`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep
from pymc.util import get_random_generator, get_untransformed_name, is_transformed_name
from pytensor.graph import ancestors

from pymc_pcn.compat import step_methods
from pymc_pcn.compat.names import SUFFIX
from pymc_pcn.runs.sampler import Point

# The names that PyMC gives these statistics in a result.
_RENAMED = {
    "model_logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "tree_size": "n_steps",
}


def describe_seed(random_seed: Any) -> dict[str, Any]:
    """All that the chains' generators depend on, as JSON data. `None` takes fresh entropy."""
    generator = get_random_generator(random_seed).bit_generator
    state = generator.seed_seq.state
    sequence = {k: [int(i) for i in v] if np.ndim(v) else int(v) for k, v in state.items()}
    return {"bit_generator": type(generator).__name__, "sequence": sequence}


def chain_generators(seed: dict[str, Any], chains: int) -> list[np.random.Generator]:
    kind = step_methods.bit_generator(seed["bit_generator"])
    return np.random.Generator(kind(np.random.SeedSequence(**seed["sequence"]))).spawn(chains)


def check_initvals(model: Any, initvals: Any) -> None:
    """Refuse a starting value that PyMC would ignore: it reads only those of free variables."""

    def variable(key: Any) -> Any:
        if not isinstance(key, str):
            return key
        name = get_untransformed_name(key) if is_transformed_name(key) else key
        return model.named_vars.get(model.name_for(name), model.named_vars.get(name))

    preset = [var for var, value in model.rvs_to_initial_values.items() if value is not None]
    for values in [initvals] if initvals is None or isinstance(initvals, Mapping) else initvals:
        given = {key: variable(key) for key in [*preset, *(values or ())]}
        for key, var in given.items():
            if var in model.free_RVs:
                continue
            remedy = f"Choose from {[rv.name for rv in model.free_RVs]}."
            if var in model.deterministics:
                inputs = set(ancestors([var], blockers=model.free_RVs)) - set(given.values())
                missing = [rv.name for rv in model.free_RVs if rv in inputs]
                if not missing:
                    continue  # nothing is lost, as with find_MAP's result or an earlier draw
                remedy = f"Give values to {missing}, from which it is computed, or leave it out."
            raise ValueError(
                f"`initvals` or set_initval names {str(key)!r}, which is not a free variable of "
                f"the model, so its value would be ignored. {remedy}"
            )


def steps_and_starts(
    model: Any, step: Any, initvals: Any, seeds: list[Any], compile_kwargs: dict[str, Any] | None
) -> tuple[Any, list[Point]]:
    """Give the variables that `step` leaves to PyMC's choice, and start each chain."""
    given, chosen = assign_step_methods(model, step)
    if not given and len(chosen) == 1 and issubclass(next(iter(chosen)), pm.NUTS):
        starts, step = pm.init_nuts(
            chains=len(seeds),
            model=model,
            random_seed=seeds,
            initvals=initvals,
            quiet=True,
            compile_kwargs=compile_kwargs,
        )
        return step, list(starts)
    makers = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=len(seeds)
    )
    starts = [make(seed) for make, seed in zip(makers, seeds, strict=True)]
    step = instantiate_steppers(
        model, given, chosen, initial_point=starts[0], compile_kwargs=compile_kwargs
    )
    step = CompoundStep(step) if isinstance(step, list) else step
    step_methods.check_supported(step)
    return step, starts


def choose_outputs(
    model: Any, var_names: Sequence[str] | None, moments: Sequence[str] | None, transformed: bool
) -> tuple[list[str], list[str], dict[str, Any]]:
    """The names to store, the names to keep moments of, and a graph for each."""
    graphs = {var.name: var for var in model.unobserved_value_vars}

    def known(names: Sequence[str], keyword: str) -> list[str]:
        names = [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in names if name not in graphs]:
            raise ValueError(
                f"`{keyword}` has {unknown}, which the model lacks. Choose from {list(graphs)}."
            )
        return [name for name in graphs if name in names]

    if var_names is None:
        stored = [name for name in graphs if transformed or not is_transformed_name(name)]
    else:
        stored = known(var_names, "var_names")
    if moments is None:
        free = {rv.name for rv in model.free_RVs}
        fields = [var.name for var in model.deterministics if var.name + SUFFIX in free]
        moments = [name for name in fields if name not in stored]
    moments = known(moments, "moments")
    return stored, moments, {name: graphs[name] for name in [*stored, *moments]}


class Evaluator:
    """Outputs at a point. The arrays it returns are only good until the next call."""

    def __init__(self, model: Any, outputs: dict[str, Any]) -> None:
        self.inputs = [var.name for var in model.value_vars]
        self.computed = [name for name in outputs if name not in self.inputs]
        if self.computed:
            self.fn = model.compile_fn(
                [pytensor.Out(outputs[name], borrow=True) for name in self.computed],
                inputs=[pytensor.In(var, borrow=True) for var in model.value_vars],
                point_fn=False,
                on_unused_input="ignore",
            )
            self.dtypes = [var.dtype for var in model.value_vars]

    def __call__(self, point: Point) -> Point:
        if not self.computed:
            return point
        self.fn.trust_input = True  # lost in pickling
        values = self.fn(*map(np.asarray, map(point.__getitem__, self.inputs), self.dtypes))
        return point | dict(zip(self.computed, values, strict=True))


def statistics(step: Any) -> tuple[Point, dict[str, list[tuple[int, str]]]]:
    """An example of each numeric sampler statistic, and the steps that emit it."""
    sources: dict[str, list[tuple[int, str]]] = {}
    for index, dtypes in enumerate(step.stats_dtypes):
        for key, dtype in dtypes.items():
            if key not in ("tune", "in_warmup") and np.dtype(dtype).kind in "biuf":
                sources.setdefault(_RENAMED.get(key, key), []).append((index, key))
    examples = {}
    for name, found in sources.items():
        dtype = np.result_type(*(step.stats_dtypes[index][key] for index, key in found))
        examples[name] = np.zeros(len(found) if len(found) > 1 else (), dtype)
    return examples, sources

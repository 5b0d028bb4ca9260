"""Put a target on a tape, with the data as they are now."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_pcn.problem.taped import TapedModel
from pymc_pcn.reading.affine.cut import consecutive, flatten
from pymc_pcn.reading.lowering import lower
from pymc_pcn.reading.potential.potential_graph import PotentialGraph
from pymc_pcn.reading.target import GraphContext, Target
from pymc_pcn.tapes.derivatives import gradient
from pymc_pcn.tapes.program import Program, Routine
from pymc_pcn.tapes.vector import Level, Untapeable, Vector, joined, leaf, replaced

_log = logging.getLogger("pymc.pcn")


class TapedPotential:
    """Φ as a kernel calls it, with its gradient if `out` has room for that."""

    def __init__(self, graph: PotentialGraph, context: GraphContext) -> None:
        self.field, self.params = (leaf(n, Level.FIELD) for n in (graph.field_size, graph.n_params))
        samples = context.field_map.offset, context.params
        pairs = zip((self.field, self.params), samples, strict=True)
        [self.value] = lower(
            [graph.value], dict(zip((graph.field, graph.params), pairs, strict=True))
        )
        routines = {"value": Routine(self.field, self.value)}
        if graph.gradient is not None:
            routines["gradient"] = Routine(self.field, self.value, gradient(self.value, self.field))
        self._program = Program(routines)
        self._params = self._program[self.params]

    def of(self, field: Vector, params: Vector) -> Vector:
        return replaced([self.value], {self.field: field, self.params: params})[0]

    def __call__(self, field: np.ndarray, params: np.ndarray, out: np.ndarray) -> float:
        self._params[:] = params
        return self._program.run(
            "gradient" if out.size else "value", np.ascontiguousarray(field, float), out
        )


def taped_potential(graph: PotentialGraph, context: GraphContext) -> TapedPotential | None:
    try:
        return TapedPotential(graph, context)
    except Untapeable as error:
        _log.debug("The potential does not suit a tape: %s.", error)
        return None


def taped_model(
    model: pm.Model, target: Target, potential: TapedPotential, context: GraphContext
) -> TapedModel | None:
    """A draw stores the block's values, and then the hyperparameters'."""
    point, variables = context.values, {value.name: value for value in model.value_vars}
    sizes = [np.size(point[name]) for name in target.outside_names]
    hyper, outside = leaf(context.hyper.size, Level.HYPER), leaf(sum(sizes), Level.OUTSIDE)
    coeffs = leaf(target.n_modes, Level.FIELD)
    values, log_jacobian = target.hyper_space.on_tape(hyper)
    groups = (
        (target.hyper_names, values, target.hyper_space.spans),
        (target.outside_names, outside, consecutive(sizes)),
    )
    given = {
        variables[name]: (x[span], point[name])
        for names, x, spans in groups
        for name, span in zip(names, spans, strict=True)
    }
    for variable, span, shape in zip(target.cut.coeffs, target.spans, target.shapes, strict=True):
        given[variable] = coeffs[span], np.zeros(shape, variable.dtype)
    parts: list[Sequence] = [target.cut.variables, target.graph.hoisted, target.coloured()]
    try:
        log_prior, *lowered = lower([target.log_prior, *(x for own in parts for x in own)], given)
    except Untapeable as error:
        _log.info("The hyperparameters move in Python, and with no paths: %s.", error)
        return None
    field, params, block = (joined(lowered[span]) for span in consecutive([*map(len, parts)]))
    return TapedModel(
        hyper,
        outside,
        coeffs,
        target.spans,
        field,
        log_prior + log_jacobian,
        partial(potential.of, params=params),
        joined([block, values]),
        partial(_outside, target.outside_names),
    )


def _outside(names: Sequence[str], context: Any) -> np.ndarray:
    return flatten([np.asarray(context.values[name], float) for name in names])

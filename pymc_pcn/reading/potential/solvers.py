"""The solvers inside Φ one by one: for batches of solves, coarse solves and Jacobians."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Apply

from pymc_pcn.numerics.threads import BLAS
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.reading.affine.cut import consecutive, flatten
from pymc_pcn.reading.potential.potential_graph import PotentialGraph
from pymc_pcn.references.coordinates import Position
from pymc_pcn.symbolic.evaluator import Solve
from pymc_pcn.symbolic.interpret import interpreted
from pymc_pcn.symbolic.operations import operation


class Stage:
    """One solver. Its arguments may read the field, the parameters and earlier solvers' outputs."""

    def __init__(self, graph: PotentialGraph, node: Apply, span: slice) -> None:
        self.graph, self.node, self.op, self.span = graph, node, node.op, span
        self._inputs = [graph.field, graph.params, graph.outputs]
        self._arguments = graph.given_outputs(node.inputs)
        self._kept = [i for i, output in enumerate(node.outputs) if output in graph.solved]

    def has(self, extra: str) -> bool:
        """Whether it is a black box that was given this."""
        return getattr(self.op, "is_solver", False) and bool(getattr(self.op, extra, None))

    @cached_property
    def arguments(self) -> Callable[..., list[np.ndarray]]:
        return interpreted(self._inputs, self._arguments)

    @cached_property
    def results(self) -> Callable[..., list[np.ndarray]]:
        return interpreted(self._inputs, self.graph.given_outputs(self.node.outputs))

    def solve_all(self, rows: Sequence[list[np.ndarray]]) -> list[np.ndarray]:
        if self.has("solve_all"):
            return [flatten(results) for results in self.op.solve_all(self.node, rows)]
        run, is_single = operation(self.node), len(self.node.outputs) == 1
        found = ([run(*row)] if is_single else run(*row) for row in rows)
        return [flatten([np.asarray(results[i]) for i in self._kept]) for results in found]

    @cached_property
    def pull_back(self) -> Callable[..., list[np.ndarray]] | None:
        """From a cotangent for each argument to gradients in the field and in the outputs."""
        cotangents = [
            pt.tensor(f"cotangent {index}", dtype="float64", shape=(None,) * x.ndim)
            for index, x in enumerate(self._arguments)
        ]
        pairs = zip(self._arguments, cotangents, strict=True)
        total = pt.add(0.0, *((x * c).sum() for x, c in pairs if x.dtype.startswith("float")))
        with suppress(NotImplementedError, NullTypeGradError):
            gradients = pt.grad(total, self._inputs[::2], disconnected_inputs="ignore")
            return interpreted([*self._inputs, *cotangents], gradients)
        return None


class Solvers:
    def __init__(self, graph: PotentialGraph) -> None:
        sizes = [
            sum(math.prod(output.type.shape) for output in node.outputs if output in graph.solved)
            for node in graph.solvers
        ]
        pairs = zip(graph.solvers, consecutive(sizes), strict=True)
        self.stages = [Stage(graph, node, span) for node, span in pairs if span.stop > span.start]
        self.graph = graph

    def solve_all(self, fields: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The outputs for each row, by the same route with or without an executor."""
        outputs = np.zeros((len(fields), self.graph.n_outputs))
        for stage in self.stages:
            rows = {}
            for index, field in enumerate(fields):
                with suppress(Infeasible):
                    rows[index] = stage.arguments(field, params, outputs[index])
            with BLAS.restored():
                results = stage.solve_all(list(rows.values()))
            outputs[:, stage.span] = np.nan
            for index, result in zip(rows, results, strict=True):
                outputs[index, stage.span] = result
        return outputs

    def solve_coarse(self, field: np.ndarray, params: np.ndarray) -> np.ndarray:
        """Zero for a solver that has no coarse version, whose error is then all of it."""
        outputs = np.zeros(self.graph.n_outputs)
        try:
            for stage in (stage for stage in self.stages if stage.has("coarse")):
                arguments = stage.arguments(field, params, outputs)
                with BLAS.restored():
                    outputs[stage.span] = flatten(stage.op.solve_coarse(stage.node, arguments))
        except Infeasible:
            outputs[:] = np.nan
        return outputs

    @property
    def have_jacobians(self) -> bool:
        return all(stage.has("jacobian") and stage.pull_back for stage in self.stages)

    def jacobian(self, field: np.ndarray, params: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Of the outputs in the field, by the chain rule."""
        rows = np.zeros((outputs.size, field.size))
        for stage in self.stages:
            assert stage.pull_back is not None
            arguments, start = stage.arguments(field, params, outputs), stage.span.start
            with BLAS.restored():
                blocks = stage.op.jacobians(arguments)
            for index, parts in enumerate(zip(*blocks, strict=True), start):
                cotangents = map(np.reshape, parts, map(np.shape, arguments))
                in_field, in_outputs = stage.pull_back(field, params, outputs, *cotangents)
                rows[index] = in_field + in_outputs[:start] @ rows[:start]
        return rows

    def solves(self, at: Position, params: np.ndarray) -> list[Solve]:
        """What each solver was given and returned at this position. Nothing is solved."""
        given, found = (at.field, params, at.outputs(self.graph.n_outputs)), []
        for stage in self.stages:
            if set(stage.node.outputs) <= set(self.graph.solved):
                results = stage.results(*given)
                result = results if len(results) > 1 else results[0]
                found.append((stage.op, stage.arguments(*given), result))
        return found

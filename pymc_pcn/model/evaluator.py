"""Evaluate a graph, recomputing only what depends on inputs that changed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import graph_inputs

from pymc_pcn.model.graphs import calls_solver


class Infeasible(ValueError):
    """The graph has no value at these inputs: a factorisation failed, for instance."""


class Evaluator:
    """A compiled function would factorise a covariance again when only the noise has moved.

    An evaluation is a list with every intermediate value. Values that were not recomputed are
    the same objects as in the previous evaluation, so callers can compare them with ``is``.
    """

    def __init__(self, outputs: Sequence[Variable]) -> None:
        self.inputs = [v for v in graph_inputs(outputs) if not isinstance(v, Constant)]
        graph = FunctionGraph(self.inputs, list(outputs), clone=True, copy_inputs=False)
        MergeOptimizer().rewrite(graph)
        variables = [*self.inputs, *graph.variables.difference(self.inputs)]
        slot = {variable: index for index, variable in enumerate(variables)}
        self.slots = {old: slot[new] for old, new in zip(outputs, graph.outputs, strict=True)}
        self._blank = [v.data if isinstance(v, Constant) else None for v in variables]
        self._program = []
        for node in graph.toposort():
            cells = {variable: [None] for variable in (*node.inputs, *node.outputs)}
            done = {variable: [True] for variable in cells}
            thunk = node.op.make_thunk(node, cells, done, [], impl="py")
            reads = [(slot[variable], cells[variable]) for variable in node.inputs]
            writes = [(slot[variable], cells[variable]) for variable in node.outputs]
            self._program.append((node.op, thunk, reads, writes, {index for index, _ in reads}))

    def __call__(self, inputs: Mapping[str, np.ndarray], previous: list | None = None) -> list[Any]:
        """Evaluate at named `inputs` and at the current values of shared variables."""
        values = list(self._blank if previous is None else previous)
        changed = set()
        for index, variable in enumerate(self.inputs):
            is_shared = isinstance(variable, SharedVariable)
            value = variable.container.data if is_shared else inputs[variable.name]
            if value is not values[index]:
                values[index] = value
                changed.add(index)
        with np.errstate(all="ignore"):
            for op, thunk, reads, writes, sources in self._program:
                if previous is not None and changed.isdisjoint(sources):
                    continue
                for index, cell in reads:
                    cell[0] = values[index]
                try:
                    thunk()
                except (ValueError, ArithmeticError) as error:  # LinAlgError is a ValueError
                    if calls_solver(op):
                        raise
                    raise Infeasible(f"{op} failed: {error}") from error
                for index, cell in writes:
                    # Emptying the cell keeps an Op from reusing, and overwriting, its output.
                    values[index], cell[0] = cell[0], None
                    changed.add(index)
        return values

    def read(self, values: list, variable: Variable) -> Any:
        return values[self.slots[variable]]

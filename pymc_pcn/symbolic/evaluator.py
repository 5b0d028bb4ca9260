"""Evaluate a graph, recomputing only what depends on inputs that changed."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from pymc.logprob.utils import ParameterValueError
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, FunctionGraph, Op, Variable
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out
from pytensor.graph.traversal import graph_inputs

from pymc_pcn.compat.tensors import stored_value
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.symbolic.operations import Operation, operation
from pymc_pcn.symbolic.traversal import calls_solver
from pymc_pcn.symbolic.values import inline

Point = Mapping[str, np.ndarray]
Solve = tuple[Op, list, Any]  # a solver, its inputs, and its output or a list of them


class Instruction(NamedTuple):
    op: Op | None
    run: Operation
    reads: list[int]
    write: int


class Evaluator:
    """A compiled function would factorise a covariance again when only the noise has moved.

    An evaluation is a list with every intermediate value. Values that were not recomputed are
    the same objects as in the previous evaluation, so callers can compare them with ``is``.
    """

    def __init__(self, outputs: Sequence[Variable]) -> None:
        self.outputs = list(outputs)
        self.inputs = [v for v in graph_inputs(outputs) if not isinstance(v, Constant)]
        self._names = [None if isinstance(v, SharedVariable) else v.name for v in self.inputs]
        graph = FunctionGraph(self.inputs, list(outputs), clone=True, copy_inputs=False)
        if any(isinstance(node.op, OpFromGraph) for node in graph.apply_nodes):
            in2out(inline).rewrite(graph)
        MergeOptimizer().rewrite(graph)
        variables = [*self.inputs, *graph.variables.difference(self.inputs)]
        slot = {variable: index for index, variable in enumerate(variables)}
        self.slots = {old: slot[new] for old, new in zip(outputs, graph.outputs, strict=True)}
        self._blank = [_unboxed(v.data) if isinstance(v, Constant) else None for v in variables]
        self._program: list[Instruction] = []
        for node in graph.toposort():
            reads, writes = [slot[v] for v in node.inputs], [slot[v] for v in node.outputs]
            write = writes[0] if len(writes) == 1 else len(self._blank)
            self._program.append(Instruction(node.op, operation(node), reads, write))
            if len(writes) > 1:
                self._blank.append(None)
                self._program += [
                    Instruction(None, itemgetter(i), [write], w) for i, w in enumerate(writes)
                ]
        self._solvers = {step.write for step in self._program if step.op and calls_solver(step.op)}
        self._after = cache(self._instructions_after)

    def _instructions_after(self, changed: tuple[int, ...]) -> list[Instruction]:
        stale, found = set(changed), []
        for step in self._program:
            if not stale.isdisjoint(step.reads):
                stale.add(step.write)
                found.append(step)
        return found

    def __call__(
        self,
        inputs: Point,
        previous: list | None = None,
        recall: Callable[[Op, list], Any] | None = None,
    ) -> list[Any]:
        """Evaluate at named `inputs` and at the current values of shared variables.

        `recall` may answer for a solver, which is then not called.
        """
        values, changed = list(self._blank if previous is None else previous), []
        for index, name in enumerate(self._names):
            value = stored_value(self.inputs[index]) if name is None else inputs[name]
            if value is not values[index]:
                values[index] = value
                changed.append(index)
        read = values.__getitem__
        with np.errstate(all="ignore"):
            try:
                for op, run, reads, write in (
                    self._after(tuple(changed)) if previous else self._program
                ):
                    known = (
                        recall(op, [*map(read, reads)])
                        if recall and write in self._solvers
                        else None
                    )
                    values[write] = run(*map(read, reads)) if known is None else known
            except (ValueError, ArithmeticError) as error:
                if write in self._solvers or not _is_numerical(error, [*map(read, reads)]):
                    raise
                raise Infeasible(f"{op} failed: {error}") from error
        return values

    @property
    def calls_solver(self) -> bool:
        return bool(self._solvers)

    def read(self, values: list, variable: Variable) -> Any:
        return values[self.slots[variable]]

    def solves(self, values: list) -> list[Solve]:
        steps = [step for step in self._program if step.write in self._solvers]
        return [(step.op, [values[i] for i in step.reads], values[step.write]) for step in steps]


def _unboxed(value: Any) -> Any:
    """Arithmetic on NumPy's scalars is ten times faster than on its arrays of no dimensions."""
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


def _is_numerical(error: Exception, arguments: list) -> bool:
    if isinstance(error, np.linalg.LinAlgError | ArithmeticError | ParameterValueError):
        return True
    return any(
        isinstance(x, np.ndarray | np.floating) and not np.isfinite(x).all() for x in arguments
    )

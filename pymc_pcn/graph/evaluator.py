"""Evaluate a graph, recomputing only what depends on inputs that changed."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pymc.logprob.utils import ParameterValueError
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import Elemwise

from pymc_pcn.compat.tensors import stored_value
from pymc_pcn.graph.traversal import calls_solver
from pymc_pcn.problem.likelihood import Infeasible

Point = Mapping[str, np.ndarray]
Solve = tuple[Op, list, list]  # a solver, its inputs and its outputs

_UFUNCS: dict[type, np.ufunc] = {
    scalar.Add: np.add,
    scalar.Sub: np.subtract,
    scalar.Mul: np.multiply,
    scalar.TrueDiv: np.divide,
    scalar.Pow: np.power,
    scalar.Neg: np.negative,
    scalar.Sqr: np.square,
    scalar.Sqrt: np.sqrt,
    scalar.Exp: np.exp,
    scalar.Log: np.log,
}
# PyTensor would run these in a Python loop over the entries.
_VECTORISED: dict[type, Callable[..., np.ndarray]] = {
    scalar.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    scalar.Second: lambda like, x: np.full(np.broadcast(like, x).shape, x),
    scalar.Cast: lambda x: x,
    scalar.Identity: lambda x: x,
    scalar.Softplus: lambda x: np.logaddexp(0, x),
}


class Evaluator:
    """A compiled function would factorise a covariance again when only the noise has moved.

    An evaluation is a list with every intermediate value. Values that were not recomputed are
    the same objects as in the previous evaluation, so callers can compare them with ``is``.
    """

    def __init__(self, outputs: Sequence[Variable]) -> None:
        self.outputs = list(outputs)
        self.inputs = [v for v in graph_inputs(outputs) if not isinstance(v, Constant)]
        graph = FunctionGraph(self.inputs, list(outputs), clone=True, copy_inputs=False)
        MergeOptimizer().rewrite(graph)
        variables = [*self.inputs, *graph.variables.difference(self.inputs)]
        slot = {variable: index for index, variable in enumerate(variables)}
        self.slots = {old: slot[new] for old, new in zip(outputs, graph.outputs, strict=True)}
        self._blank = [v.data if isinstance(v, Constant) else None for v in variables]
        self._program = [
            (
                node.op,
                _runner(node),
                [slot[v] for v in node.inputs],
                [slot[v] for v in node.outputs],
            )
            for node in graph.toposort()
        ]
        self._solvers = [(op, *slots) for op, _, *slots in self._program if calls_solver(op)]

    def __call__(
        self,
        inputs: Point,
        previous: list | None = None,
        recall: Callable[[Op, list], list | None] | None = None,
    ) -> list[Any]:
        """Evaluate at named `inputs` and at the current values of shared variables.

        `recall` may answer for a solver, which is then not called.
        """
        values = list(self._blank if previous is None else previous)
        changed = set()
        for index, variable in enumerate(self.inputs):
            is_shared = isinstance(variable, SharedVariable)
            value = stored_value(variable) if is_shared else inputs[variable.name]
            if value is not values[index]:
                values[index] = value
                changed.add(index)
        with np.errstate(all="ignore"):
            for op, run, reads, writes in self._program:
                if previous is not None and changed.isdisjoint(reads):
                    continue
                arguments = [values[index] for index in reads]
                try:
                    known = recall(op, arguments) if recall and calls_solver(op) else None
                    results = known or run(arguments)
                except (ValueError, ArithmeticError) as error:
                    if calls_solver(op) or not _is_numerical(error, arguments):
                        raise
                    raise Infeasible(f"{op} failed: {error}") from error
                for index, result in zip(writes, results, strict=True):
                    values[index] = result
                changed.update(writes)
        return values

    def read(self, values: list, variable: Variable) -> Any:
        return values[self.slots[variable]]

    def solves(self, values: list) -> list[Solve]:
        return [
            (op, [values[i] for i in reads], [values[i] for i in writes])
            for op, reads, writes in self._solvers
        ]


def _is_numerical(error: Exception, arguments: list) -> bool:
    if isinstance(error, np.linalg.LinAlgError | ArithmeticError | ParameterValueError):
        return True
    return any(isinstance(x, np.ndarray) and not np.isfinite(x).all() for x in arguments)


def _runner(node: Apply) -> Callable[[list], list]:
    dtypes = {getattr(variable, "dtype", None) for variable in (*node.inputs, *node.outputs)}
    kind = type(node.op.scalar_op) if type(node.op) is Elemwise else type(None)
    ufunc, dtype = _UFUNCS.get(kind), getattr(node.outputs[0], "dtype", None)
    if function := _VECTORISED.get(kind):
        return lambda arguments: [np.asarray(function(*arguments)).astype(dtype, copy=False)]
    # PyTensor's own checks take longer than the arithmetic, and it fails on very long sums.
    if ufunc is not None and (dtypes == {"float64"} or len(node.inputs) > 2):
        if ufunc.nin == 1:
            return lambda arguments: [np.asarray(ufunc(arguments[0]))]
        typed = partial(ufunc, dtype=dtype)
        return lambda arguments: [np.asarray(reduce(typed, arguments))]

    cells = {variable: [None] for variable in (*node.inputs, *node.outputs)}
    thunk = node.op.make_thunk(node, cells, {v: [True] for v in cells}, [], impl="py")
    inputs, outputs = [cells[v] for v in node.inputs], [cells[v] for v in node.outputs]

    def run(arguments: list) -> list:
        for cell, argument in zip(inputs, arguments, strict=True):
            cell[0] = argument
        for cell in outputs:
            cell[0] = None  # or the Op might overwrite its last result
        thunk()
        return [cell[0] for cell in outputs]

    return run

"""Each node of a graph as a plain function of NumPy values.

PyTensor's own Python code spends about ten microseconds a node on checks. A move of the
hyperparameters runs a hundred or so nodes on scalars, so the common ones have shortcuts.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.special
from pytensor import scalar
from pytensor.graph import Apply
from pytensor.tensor import TensorType
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.math import Any as AnyOf
from pytensor.tensor.subtensor import Subtensor
from scipy.linalg.lapack import dpotrf

from pymc_pcn.compat.tensors import CHOLESKY

Operation = Callable[..., Any]


def _switch(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(condition, yes, no) if condition.ndim else (yes if condition else no)


_ELEMENTWISE: dict[type, Operation] = {
    scalar.Add: operator.add,
    scalar.Sub: operator.sub,
    scalar.Mul: operator.mul,
    scalar.TrueDiv: operator.truediv,
    scalar.Pow: operator.pow,
    scalar.Neg: operator.neg,
    scalar.GT: operator.gt,
    scalar.GE: operator.ge,
    scalar.LT: operator.lt,
    scalar.LE: operator.le,
    scalar.EQ: operator.eq,
    scalar.AND: operator.and_,
    scalar.OR: operator.or_,
    scalar.Switch: _switch,
    scalar.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    scalar.Second: lambda like, x: np.full(np.broadcast(like, x).shape, x),
    scalar.Cast: lambda x: x,
    scalar.Identity: lambda x: x,
    scalar.Softplus: lambda x: np.logaddexp(0, x),
}
_REDUCTIONS: dict[type, np.ufunc] = {Sum: np.add, All: np.logical_and, AnyOf: np.logical_or}


def operation(node: Apply) -> Operation:
    """It returns the node's output, or a list if there are several. Scalars need not be arrays."""
    if type(node.op) is Subtensor and [v.ndim for v in (*node.inputs, *node.outputs)] == [1, 0, 0]:
        return operator.getitem
    variables = [*node.inputs, *node.outputs]
    is_plain = len(node.outputs) == 1 and all(type(v.type) is TensorType for v in variables)
    return (_shortcut(node) if is_plain else None) or _perform(node)


def _shortcut(node: Apply) -> Operation | None:
    op, output = node.op, node.outputs[0]
    core = getattr(op, "core_op", op) if output.ndim <= 2 else None
    if type(op) is Elemwise:
        return _elementwise(node)
    if isinstance(op, DimShuffle) and not op.drop:
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        axes = [axis for axis in op.new_order if axis != "x"]
        return (
            operator.itemgetter(index)
            if axes == sorted(axes)
            else lambda x: x.transpose(axes)[index]
        )
    if isinstance(op, DimShuffle) and not op.augment and list(op.shuffle) == sorted(op.shuffle):
        return lambda x: x.squeeze(tuple(op.drop))
    if type(op) in _REDUCTIONS and output.dtype in ("float64", "bool"):
        over = op.axis if node.inputs[0].ndim else None
        return partial(_REDUCTIONS[type(op)].reduce, axis=over, dtype=output.dtype)
    if isinstance(op, MakeVector):
        return lambda *items: np.array(items, output.dtype)
    if isinstance(core, Dot) and output.dtype == "float64":
        return operator.matmul
    if isinstance(core, CHOLESKY) and core.lower and node.inputs[0].dtype == "float64":
        return _cholesky
    return None


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    factor, info = dpotrf(matrix, lower=1) if matrix.size else (matrix, 0)
    return np.full(matrix.shape, np.nan) if info else factor


def _elementwise(node: Apply) -> Operation | None:
    op, dtype = node.op.scalar_op, np.dtype(node.outputs[0].dtype)
    path, n_arguments, _ = getattr(op, "nfunc_spec", ("", 0, 0))
    module, _, name = path.rpartition(".")
    found = getattr(scipy.special if module else np, name, None)
    found = _ELEMENTWISE.get(type(op)) or (found if isinstance(found, np.ufunc) else None)
    if found is None or node.inputs[0].dtype.startswith("complex"):
        return None
    if dtype.kind == "b" and isinstance(op, scalar.IntDiv | scalar.Mod | scalar.Sqr):
        return None  # NumPy would give integers
    function: Operation = found
    if n_arguments == 2 and len(node.inputs) != 2:
        function = lambda *terms: reduce(found, terms)  # noqa: E731
    if all(variable.dtype == dtype for variable in node.inputs[isinstance(op, scalar.Switch) :]):
        return function
    if dtype.kind == "b" and not isinstance(op, scalar.Cast | scalar.Second):
        return function
    # NumPy promotes small types otherwise than PyTensor does.
    kept = isinstance(op, scalar.Switch)
    return lambda *values: function(
        *values[:kept], *(x.astype(dtype) if x.dtype != dtype else x for x in values[kept:])
    )


def _perform(node: Apply) -> Operation:
    cells: dict[Any, list] = {variable: [None] for variable in (*node.inputs, *node.outputs)}
    thunk = node.op.make_thunk(node, cells, {v: [True] for v in cells}, [], impl="py")
    inputs = [(cells[v], isinstance(v.type, pt.TensorType)) for v in node.inputs]
    outputs = [cells[v] for v in node.outputs]

    def run(*arguments: Any) -> Any:
        for (cell, is_tensor), argument in zip(inputs, arguments, strict=True):
            cell[0] = np.asarray(argument) if is_tensor and np.isscalar(argument) else argument
        for cell in outputs:
            cell[0] = None  # or the Op might overwrite its last result
        thunk()
        return outputs[0][0] if len(outputs) == 1 else [cell[0] for cell in outputs]

    return run

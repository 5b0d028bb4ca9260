"""A base for the Ops that hand one array to NumPy, on every backend and PyTensor version."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.tensor import TensorVariable

from pymc_pcn.compat.tensors import DifferentiableOp, generate_fallback_impl, vectorize_node


class NumPyOp(DifferentiableOp):
    """An Op from one float64 array to another, which treats leading axes as a batch."""

    def compute(self, x: np.ndarray) -> np.ndarray:
        """Return the output as a new array, leaving `x` unchanged."""
        raise NotImplementedError

    def output_shape(self, shape: tuple) -> tuple:
        """Return the output's shape from the input's, static or symbolic."""
        return shape

    def vjp(self, x: TensorVariable, cotangent: TensorVariable) -> TensorVariable:
        """Return the graph of the vector–Jacobian product."""
        raise NotImplementedError

    def make_node(self, x: Any) -> Apply:
        x = pt.as_tensor_variable(x).astype("float64")
        return Apply(self, [x], [pt.tensor(dtype="float64", shape=self.output_shape(x.type.shape))])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list]) -> None:
        outputs[0][0] = self._run(inputs[0])

    @np.errstate(all="ignore")  # NUTS tries wild values, and rejects what is not finite
    def _run(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.compute(x), dtype=np.float64, order="C")

    def infer_shape(self, *args: Any) -> list[tuple]:
        # PyTensor 2 passes (fgraph, node, shapes), and 3 passes (node, shapes).
        return [self.output_shape(tuple(args[-1][0]))]

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        return [self.vjp(inputs[0], cotangents[0])]


@vectorize_node.register(NumPyOp)
def _vectorize(op: NumPyOp, node: Apply, x: TensorVariable) -> Apply:
    return op.make_node(x)


_COMPILED: WeakValueDictionary[int, NumPyOp] = WeakValueDictionary()


def _run(key: int, x: np.ndarray) -> np.ndarray:
    return _COMPILED[key]._run(x)


# `numba_funcify` gives no cache key. PyTensor therefore keeps no graph with one of these Ops on
# disk, where two transforms of the same shape could be taken for each other.
@numba_funcify.register(NumPyOp)
def _funcify(op: NumPyOp, node: Apply, **kwargs: Any) -> Callable:
    output_type = numba.types.Array(numba.float64, node.outputs[0].ndim, "C")

    # Numba would copy an Op that it could see, with its arrays, into the machine code.
    _COMPILED[key := id(op)] = op

    @numba.njit
    def numpy_op(x: np.ndarray) -> np.ndarray:
        with numba.objmode(result=output_type):
            result = _run(key, x)
        return result

    numpy_op.op = op  # which keeps it alive
    return numpy_op


def call_from_numba(kind: type) -> None:
    """Let compiled graphs call an Op's Python code, with no warning that they do."""

    @numba_funcify.register(kind)
    def fall_back(op: Any, node: Apply, **kwargs: Any) -> Callable[..., Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return generate_fallback_impl(op, node, **kwargs)

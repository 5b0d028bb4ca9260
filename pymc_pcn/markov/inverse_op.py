"""A sparse solve, whose matrix has parameters, as a PyTensor Op."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from pymc_pcn.compat.tensors import DifferentiableOp
from pymc_pcn.maps.inverses import Inverse
from pymc_pcn.symbolic.numpy_op import call_from_numba
from pymc_pcn.tapes.roots import Root
from pymc_pcn.tapes.vector import Vector

_ADJOINTS = {"apply": "adjoint", "adjoint": "apply", "undo": "undo_adjoint", "undo_adjoint": "undo"}


class System(Protocol):
    def stage(self, parameters: np.ndarray, shape: tuple[int, ...], /) -> Inverse:
        """For flattened arrays of this shape."""

    def root(self, parameters: Vector, own: tuple[int, ...], shape: tuple[int, ...], /) -> Root:
        """The same on a tape, for parameters of the shape `own`."""


class InverseOp(DifferentiableOp):
    """``(parameters, x)`` to the result of one `method` of the system's stage."""

    __props__ = ("system", "method")

    def __init__(self, system: System, method: str = "apply") -> None:
        self.system, self.method = system, method

    def make_node(self, *inputs: Any) -> Apply:
        parameters, x = (pt.as_tensor_variable(value).astype("float64") for value in inputs)
        return Apply(self, [parameters, x], [x.type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list]) -> None:
        parameters, x = inputs
        run = getattr(self.system.stage(parameters, x.shape), self.method)
        outputs[0][0] = run(x.ravel()).reshape(x.shape)

    def infer_shape(self, *args: Any) -> list[tuple]:
        return [args[-1][1]]

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        adjoint = InverseOp(self.system, _ADJOINTS[self.method])
        return [grad_not_implemented(self, 0, inputs[0]), adjoint(inputs[0], cotangents[0])]

    def __str__(self) -> str:
        return f"SparseSolve{{{self.method}}}"


call_from_numba(InverseOp)

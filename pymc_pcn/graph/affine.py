"""Which operations are affine in the coefficients, and the linear stage that each one is."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
from pytensor import scalar
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph import Apply, Variable
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_pcn.bases.field_map import Gather, Product, Scale, Spectral, Stage
from pymc_pcn.bases.linear_map import LinearMap

_COPIES = (
    Alloc,
    DeepCopyOp,
    DimShuffle,
    Reshape,
    SpecifyShape,
    ViewOp,
    subtensor.Subtensor,
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),
)

# rule(node, position of the affine input, values of all inputs, shape of the output)
Rule = Callable[[Apply, int, Sequence[np.ndarray], tuple[int, ...]], list[Stage]]


def _gather(index: np.ndarray, n_inputs: int) -> list[Stage]:
    index = np.ravel(index).astype(np.intp)
    is_identity = index.size == n_inputs and np.array_equal(index, np.arange(n_inputs))
    return [] if is_identity else [Gather(index, n_inputs)]


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def add(node: Apply, position: int, inputs: Sequence[np.ndarray], shape: tuple) -> list[Stage]:
    own, op = np.shape(inputs[position]), node.op.scalar_op
    stages = []
    if own != shape:
        stages = _gather(np.broadcast_to(_numbered(own), shape), np.size(inputs[position]))
    is_negated = isinstance(op, scalar.Neg) or (isinstance(op, scalar.Sub) and position == 1)
    return [*stages, Scale(np.array([-1.0]))] if is_negated else stages


def multiply(node: Apply, position: int, inputs: Sequence[np.ndarray], shape: tuple) -> list[Stage]:
    stages = add(node, position, inputs, shape)
    for other, value in enumerate(inputs):
        if other != position:
            factors = np.asarray(value, dtype=float)
            if isinstance(node.op.scalar_op, scalar.TrueDiv):
                factors = 1 / factors
            spread = factors if factors.size == 1 else np.broadcast_to(factors, shape)
            stages.append(Scale(spread.ravel()))
    return stages


def copy(node: Apply, position: int, inputs: Sequence[np.ndarray], shape: tuple) -> list[Stage]:
    """Run the Op on the entries' own numbers, to see which entry lands where."""
    result: list[list] = [[None]]
    node.op.perform(node, [_numbered(np.shape(inputs[0])), *inputs[1:]], result)
    return _gather(result[0][0], np.size(inputs[0]))


def dot(node: Apply, position: int, inputs: Sequence[np.ndarray], shape: tuple) -> list[Stage]:
    operand, matrix = inputs[position], np.asarray(inputs[1 - position], dtype=float)
    if position == 0:
        return [Product(matrix.reshape(len(matrix), -1))]
    product = Product(np.atleast_2d(matrix).T)
    if operand.ndim == 1:
        return [product]
    rows, columns = product.matrix.shape[1], operand.shape[1]
    before = _gather(_numbered(operand.shape).T, operand.size)
    return [*before, product, *_gather(_numbered((columns, rows)).T, rows * columns)]


def transform(node: Apply, position: int, inputs: Sequence, shape: tuple) -> list[Stage]:
    return [Spectral(node.op.transform)]


def is_sum(node: Apply) -> bool:
    return isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, scalar.Add | scalar.Sub)


def rule_for(node: Apply, affine: Collection[Variable]) -> Rule | None:
    """How to read a node whose other inputs are free of the coefficients; None if not affine."""
    op = node.op
    positions = [index for index, variable in enumerate(node.inputs) if variable in affine]
    if any(
        0 in getattr(variable.type, "shape", ()) for variable in node.inputs if variable in affine
    ):
        return None
    if not getattr(node.outputs[0].type, "dtype", "").startswith("float"):
        return None
    if isinstance(op, Elemwise):
        kind = op.scalar_op
        if isinstance(kind, scalar.Add | scalar.Sub | scalar.Neg | scalar.Cast | scalar.Identity):
            return add
        if isinstance(kind, scalar.Mul) and len(positions) == 1:
            return multiply
        return multiply if isinstance(kind, scalar.TrueDiv) and positions == [0] else None
    if isinstance(op, _COPIES) and positions == [0]:
        return copy
    if isinstance(getattr(op, "core_op", op), Dot) and len(positions) == 1:
        return dot if all(variable.ndim <= 2 for variable in node.inputs) else None
    if isinstance(op, LinearMap) and not op.transposed and node.inputs[0].ndim == 1:
        return transform
    return None

"""Which operations are affine in the coefficients, and the linear stages that each one is."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor import scalar
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorType
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from scipy import sparse

from pymc_pcn.compat.tensors import INDEXING, SPARSE_PRODUCTS, WRITING, reader_of
from pymc_pcn.maps import stages
from pymc_pcn.maps.inverses import Cumulative
from pymc_pcn.maps.stages import Gather, Scale, Sparse, Stage
from pymc_pcn.markov.inverse_op import InverseOp
from pymc_pcn.symbolic.linear_map import LinearMap, ScaledTransform, SparseTransform
from pymc_pcn.symbolic.operations import operation

_COPIES = (Alloc, DeepCopyOp, DimShuffle, Reshape, SpecifyShape, ViewOp, *INDEXING)
Shape = tuple[int, ...]


class ShapesChanged(ValueError):
    """The model must be read again, as after ``pm.set_data`` with arrays of a new size."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The shape of a tensor that the likelihood reads changes with another variable. "
            "Keep shapes fixed: mask with pt.where instead of slicing by a variable."
        )


class Rule(NamedTuple):
    """The node's output is the sum, over the positions in `summands`, of stages of that input."""

    # Given the node, a position, the values of the inputs, and the shape of the output. Of the
    # summands it may read only the shapes.
    stages: Callable[[Apply, int, Sequence[Any], Shape], list[Stage]]
    summands: Sequence[int]


def _gather(index: np.ndarray, n_inputs: int) -> list[Stage]:
    index = np.ravel(index).astype(np.intp)
    is_identity = index.size == n_inputs and np.array_equal(index, np.arange(n_inputs))
    return [] if is_identity else [Gather(index, n_inputs)]


def _scatter(targets: np.ndarray, sources: np.ndarray, shape: Shape, n_inputs: int) -> list[Stage]:
    """Each of `sources` is added to its place in `targets`."""
    entries = np.ones(targets.size), (np.ravel(targets), np.ravel(sources))
    return [Sparse(sparse.csr_array(entries, shape=(math.prod(shape), n_inputs)))]


def _numbered(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _run(node: Apply, inputs: Sequence[Any], shape: Shape) -> np.ndarray:
    result: list[list] = [[None]]
    node.op.perform(node, [np.asarray(x) if np.isscalar(x) else x for x in inputs], result)
    if np.shape(result[0][0]) != shape:
        raise ShapesChanged
    return result[0][0]


def add(node: Apply, position: int, inputs: Sequence[Any], shape: Shape) -> list[Stage]:
    own, op = inputs[position].shape, node.op.scalar_op
    found = [] if own == shape else _gather(np.broadcast_to(_numbered(own), shape), math.prod(own))
    is_negated = isinstance(op, scalar.Neg) or (isinstance(op, scalar.Sub) and position == 1)
    return [*found, Scale(np.array([-1.0]))] if is_negated else found


def multiply(node: Apply, position: int, inputs: Sequence[Any], shape: Shape) -> list[Stage]:
    found = add(node, position, inputs, shape)
    for other, value in enumerate(inputs):
        if other != position:
            factors = np.asarray(value, dtype=float)
            if isinstance(node.op.scalar_op, scalar.TrueDiv):
                factors = 1 / factors
            is_spread = factors.size == 1 or factors.shape == shape
            found.append(Scale((factors if is_spread else np.broadcast_to(factors, shape)).ravel()))
    return found


def copy(node: Apply, position: int, inputs: Sequence[Any], shape: Shape) -> list[Stage]:
    """Run the Op on the entries' own numbers, to see which entry lands where."""
    return _gather(_run(node, [_numbered(inputs[0].shape), *inputs[1:]], shape), inputs[0].size)


def place(node: Apply, position: int, inputs: Sequence[Any], shape: Shape) -> list[Stage]:
    """Joining and overwriting: the same, with zeros for the other summands."""
    summands = _summands_placed(node)
    marks = [np.zeros(x.shape) if i in summands else x for i, x in enumerate(inputs)]
    marks[position] = _numbered(inputs[position].shape) + 1.0
    landed = _run(node, marks, shape).ravel().astype(np.intp)
    targets = np.flatnonzero(landed)
    return _scatter(targets, landed[targets] - 1, shape, inputs[position].size)


def _summands_placed(node: Apply) -> range:
    if isinstance(node.op, WRITING):
        return range(2)
    # PyTensor 2 gives a join its axis as the first input.
    return range(node.inputs[0].ndim == 0 and isinstance(node.op, Join), len(node.inputs))


def increment(node: Apply, position: int, inputs: Sequence[Any], shape: Shape) -> list[Stage]:
    if position == 0:
        return []
    targets = np.asarray(operation(reader_of(node))(_numbered(shape), *inputs[2:]))
    sources = np.broadcast_to(_numbered(inputs[1].shape), targets.shape)
    return _scatter(targets, sources, shape, inputs[1].size)


def total(node: Apply, position: int, inputs: Sequence[Any], shape: Shape) -> list[Stage]:
    own = inputs[0].shape
    axes = tuple(range(len(own))) if node.op.axis is None else node.op.axis
    targets = np.broadcast_to(np.expand_dims(_numbered(shape), axes), own)
    return _scatter(targets, _numbered(own), shape, inputs[0].size)


def cumulate(node: Apply, position: int, inputs: Sequence[Any], shape: Shape) -> list[Stage]:
    axis = (node.op.axis or 0) % len(shape)
    return [Cumulative((math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])))]


def dot(node: Apply, position: int, inputs: Sequence[Any], shape: Shape) -> list[Stage]:
    operand, matrix = inputs[position], np.asarray(inputs[1 - position], dtype=float)
    if position == 0:
        return [stages.Product(matrix.reshape(len(matrix), -1))]
    product = stages.Product(np.atleast_2d(matrix).T)
    if math.prod(operand.shape[1:]) == 1:
        return [product]
    rows, columns = product.matrix.shape[1], operand.shape[1]
    before = _gather(_numbered(operand.shape).T, operand.size)
    return [*before, product, *_gather(_numbered((columns, rows)).T, rows * columns)]


def fixed_dot(node: Apply, position: int, inputs: Sequence[Any], shape: Shape) -> list[Stage]:
    """With a matrix that no variable changes, such as a design matrix, which may be sparse."""
    operand, matrix = inputs[position], inputs[1 - position]
    if not sparse.issparse(matrix):
        if matrix.ndim < 2 or np.count_nonzero(matrix) > stages.MAX_DENSITY * matrix.size:
            return dot(node, position, inputs, shape)
        matrix = sparse.csr_array(matrix, dtype=float)
    others = sparse.eye_array(operand.size // matrix.shape[position])
    pair = (matrix, others) if position else (others, matrix.T)
    return [stages.cheapest(sparse.kron(*pair, format="csr").astype(float))]


def transform(node: Apply, position: int, inputs: Sequence[Any], shape: Shape) -> list[Stage]:
    found = node.op.transform
    if isinstance(found, ScaledTransform):
        return [Scale(found.scales), stages.Spectral(found.inner)]
    return [found.stage if isinstance(found, SparseTransform) else stages.Spectral(found)]


def invert(node: Apply, position: int, inputs: Sequence[Any], shape: Shape) -> list[Stage]:
    return [node.op.system.stage(inputs[0], shape)]


def rule_for(
    node: Apply, affine: Collection[Variable], varying: Collection[Variable]
) -> Rule | None:
    """How to read a node whose other inputs are free of the coefficients; None if not affine."""
    is_real = getattr(node.outputs[0].type, "dtype", "").startswith("float")
    return structure_of(node, affine, varying) if is_real else None


def structure_of(
    node: Apply, affine: Collection[Variable], varying: Collection[Variable]
) -> Rule | None:
    """The same for Booleans and integers too."""
    op = node.op
    positions = [index for index, variable in enumerate(node.inputs) if variable in affine]
    if type(node.outputs[0].type) is not TensorType:
        return None
    if any(0 in node.inputs[index].type.shape for index in positions):
        return None
    if isinstance(op, Elemwise):
        kind = op.scalar_op
        if isinstance(kind, scalar.Add | scalar.Sub | scalar.Neg | scalar.Cast | scalar.Identity):
            return Rule(add, range(len(node.inputs)))
        is_product = isinstance(kind, scalar.Mul) and len(positions) == 1
        is_quotient = isinstance(kind, scalar.TrueDiv) and positions == [0]
        return Rule(multiply, positions) if is_product or is_quotient else None
    if isinstance(op, (Join, MakeVector, *WRITING)):
        adds = isinstance(op, WRITING) and not op.set_instead_of_inc
        if adds and getattr(op, "ignore_duplicates", False):
            return None
        return Rule(increment if adds else place, _summands_placed(node))
    if len(positions) > 1:
        return None
    if type(op).__name__ in SPARSE_PRODUCTS and type(op).__module__.startswith("pytensor.sparse"):
        return Rule(fixed_dot, positions)
    if isinstance(getattr(op, "core_op", op), Dot) and all(v.ndim <= 2 for v in node.inputs):
        return Rule(dot if node.inputs[1 - positions[0]] in varying else fixed_dot, positions)
    if isinstance(op, LinearMap):
        return Rule(transform, [0]) if not op.transposed and node.inputs[0].ndim == 1 else None
    if isinstance(op, InverseOp):
        return Rule(invert, [1]) if op.method == "apply" and positions == [1] else None
    if isinstance(op, CumOp):
        return Rule(cumulate, [0]) if op.mode == "add" else None
    if type(op) is Sum:
        return Rule(total, [0])
    return Rule(copy, [0]) if isinstance(op, _COPIES) and positions == [0] else None

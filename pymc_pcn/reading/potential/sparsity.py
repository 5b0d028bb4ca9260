"""Which values of the field meet in a term of Φ: the pattern of its Hessian, from the graph of ∇Φ.

Each tensor of that graph gets a sparse matrix, whose row says which values its element reads.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Split
from pytensor.tensor.elemwise import Elemwise
from scipy import sparse

from pymc_pcn.maps.stages import Gather
from pymc_pcn.reading.affine.rules import rule_for
from pymc_pcn.symbolic.evaluator import Evaluator, Point
from pymc_pcn.symbolic.operations import operation
from pymc_pcn.symbolic.traversal import descendants, nodes_of

MOST_READS = 64  # for each value of the field, past which a tensor's pattern counts as dense


class _Dense(Exception):
    pass


def coupled_pairs(gradient: Variable, field: Variable, inputs: Point) -> np.ndarray | None:
    """The indices i > j of the Hessian's entries, as two rows. None if they are many or unknown."""
    if (pattern := values_read(gradient, field, inputs)) is None:
        return None
    lower = sparse.tril(pattern + pattern.T, -1).tocsr().tocoo()
    return np.array([lower.row, lower.col], np.int64)


def values_read(vector: Variable, field: Variable, inputs: Point) -> sparse.csr_array | None:
    """The pattern of its Jacobian in `field`. None if that is dense or unknown."""
    moving, size = descendants([field], [vector]), inputs[field.name].size

    def operands(variable: Variable) -> list[Variable]:
        return [x for x in _differentiable_inputs(variable.owner) if x in moving]

    needed = set(walk([vector], operands))
    nodes = [node for node in nodes_of([vector]) if not needed.isdisjoint(node.outputs)]
    watched = list(dict.fromkeys(x for node in nodes for x in (*node.inputs, *node.outputs)))
    evaluator = Evaluator([vector, *watched])
    values = evaluator(inputs)
    count = np.size(evaluator.read(values, vector))
    patterns = {field: sparse.eye_array(size, format="csr")}
    try:
        for node in nodes:
            own = [i for i, x in enumerate(_differentiable_inputs(node)) if x in patterns]
            given = [evaluator.read(values, x) for x in node.inputs]
            parts = [(i, patterns[node.inputs[i]]) for i in own]
            for output in needed.intersection(node.outputs) if parts else ():
                shape = np.shape(evaluator.read(values, output))
                patterns[output] = _through(
                    output, parts, given, shape, MOST_READS * max(size, count)
                )
    except _Dense:
        return None
    return patterns.get(vector, sparse.csr_array((count, size)))


def _differentiable_inputs(node: Apply | None) -> list:
    """None in place of conditions, indices and shapes, through which all terms would meet."""
    if node is None:
        return []
    is_fill = isinstance(getattr(node.op, "scalar_op", None), scalar.Second)
    return [
        x if getattr(x.type, "dtype", "").startswith("float") and (i or not is_fill) else None
        for i, x in enumerate(node.inputs)
    ]


def _through(output: Variable, parts: list, given: Sequence[Any], shape: tuple, most: int) -> Any:
    """The pattern of an output, from those of some of its node's inputs."""
    total, given = 0, [x if sparse.issparse(x) else np.asarray(x) for x in given]
    for position, pattern in parts:
        for matrix in _matrices(output, position, given, shape):
            if (matrix @ np.diff(pattern.indptr)).sum() > 16 * most:
                raise _Dense
            pattern = (matrix @ pattern).sign().tocsr()
        total = total + pattern
    if total.nnz > most:  # type: ignore[attr-defined]
        raise _Dense
    return total.sign()  # type: ignore[attr-defined]


def _matrices(output: Variable, position: int, given: Sequence[Any], shape: tuple) -> list:
    """Whose product says which elements of one input each element of the output reads."""
    node, op, own = output.owner, output.owner.op, given[position].shape
    if isinstance(op, Split):
        pieces = operation(node)(np.arange(math.prod(own)).reshape(own), *given[1:])
        return [Gather(np.ravel(pieces[output.index]), math.prod(own)).as_sparse()]
    if len(node.outputs) > 1:
        raise _Dense
    if isinstance(op, Elemwise | CheckAndRaise):
        return [] if own == shape else [_spreading(own, shape)]
    varying = [x for x in node.inputs if not isinstance(x, Constant)]
    if (rule := rule_for(node, [node.inputs[position]], varying)) is not None:
        stages = rule.stages(node, position, given, shape)
        matrices = [stage.as_sparse() for stage in stages]
        if all(matrix is not None for matrix in matrices):
            return [abs(matrix).sign() for matrix in matrices]
    if not hasattr(op, "axis"):
        raise _Dense
    # A softmax, a maximum, a running sum: all along the axis read each other.
    axes = np.arange(len(own)) if op.axis is None else np.atleast_1d(op.axis) % len(own)
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(own))
    if math.prod(shape) not in (math.prod(kept), math.prod(own)):
        raise _Dense
    return [_spreading(kept, own).T.tocsr(), *[_spreading(kept, own)] * (shape == own)]


def _spreading(own: tuple, shape: tuple) -> sparse.csr_array:
    index = np.broadcast_to(np.arange(math.prod(own)).reshape(own), shape).ravel()
    return Gather(index, math.prod(own)).as_sparse()

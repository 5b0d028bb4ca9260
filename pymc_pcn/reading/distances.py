"""Take an unknown lengthscale out of a kernel's squared distances, so that they are found once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Apply, Constant, Variable
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape

from pymc_pcn.symbolic.evaluator import Evaluator, Point
from pymc_pcn.symbolic.traversal import descendants, nodes_of, substitute

# PyMC expands the square, which rounds. Past this, its stored field would differ from ours.
MOST_ROUNDING = 1e-11


class Monomial(NamedTuple):
    """``fixed * base**power``, for a scalar `base`."""

    fixed: Variable
    base: Variable
    power: int


def reuse_distances(
    graphs: list[Variable], inputs: Sequence[Variable], at: Point
) -> list[Variable]:
    """The same graphs, which vary with `inputs`. Rewrites leave no one pattern to look for."""
    varying, new = descendants(inputs, graphs), {}
    known: dict[Variable, Monomial] = {}
    for node in nodes_of(graphs):
        for variable in varying.intersection(node.inputs).difference(known):
            if (
                isinstance(variable.type, TensorType)
                and all(variable.type.broadcastable)
                and variable.dtype.startswith("float")
            ):
                one = pt.constant(np.ones(variable.type.shape, variable.dtype))
                known[variable] = Monomial(
                    one, variable.squeeze() if variable.ndim else variable, 1
                )
        output, moving = node.outputs[0], varying.intersection(node.inputs)
        parts = [known[variable] for variable in node.inputs if variable in known]
        if not moving or not moving.issubset(known) or len({part.base for part in parts}) > 1:
            continue
        if power := _power(node, [known[v].power if v in known else 0 for v in node.inputs]):
            fixed = node.op(*(known[v].fixed if v in known else v for v in node.inputs))
            known[output] = Monomial(fixed, parts[0].base, power)
            if _is(node, scalar.Clip) and output.ndim == 2 and _rounding(node, at) < MOST_ROUNDING:
                distances = (fixed * parts[0].base ** power).astype(output.dtype)
                new[output] = output.type.filter_variable(distances)
    return substitute(graphs, new)


def _power(node: Apply, powers: list[int]) -> int:
    """That of the output, from those of the inputs; 0 if the node is not homogeneous."""
    if _is(node, scalar.Mul) or isinstance(getattr(node.op, "core_op", node.op), Dot):
        return sum(powers)
    if _is(node, scalar.TrueDiv):
        return powers[0] - powers[1]
    if _is(node, scalar.Sqr) or (_is(node, scalar.Pow) and _are(node.inputs[1:], [2])):
        return 2 * powers[0]
    if _is(node, scalar.Add | scalar.Sub):
        return powers[0] if len(set(powers)) == 1 else 0
    if _is(node, scalar.Clip):
        return powers[0] if powers[0] % 2 == 0 and _are(node.inputs[1:], [0, np.inf]) else 0
    return powers[0] if isinstance(node.op, DimShuffle | Reshape | Sum) else 0


def _rounding(clip: Apply, at: Point) -> float:
    terms = clip.inputs[0].owner.inputs
    evaluator = Evaluator(terms)
    values = evaluator(at)
    size = max(np.abs(evaluator.read(values, term)).max() for term in terms)
    return np.finfo(clip.outputs[0].dtype).eps * size


def _is(node: Apply, kind: Any) -> bool:
    return isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, kind)


def _are(variables: Sequence[Variable], values: list[float]) -> bool:
    pairs = zip(variables, values, strict=True)
    return all(isinstance(v, Constant) and np.all(v.data == value) for v, value in pairs)

"""Keep a predictor's affine summands together, so that the field has one value for their sum.

PyTensor's rewrites would spread them among other terms, as in ``a - log(exp(b + c))``.
"""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_pcn.reading.affine.rules import rule_for
from pymc_pcn.symbolic.rewrites import rewrite, stabilised
from pymc_pcn.symbolic.traversal import nodes_of


class _Brackets(Op):
    """The identity, through which no rewrite sees."""

    __props__ = ()

    def make_node(self, x: Variable) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Apply, inputs: Sequence, outputs: list) -> None:
        outputs[0][0] = inputs[0].copy()


@node_rewriter([_Brackets])
def _unbracketed(graph: object, node: Apply) -> list[Variable]:
    return list(node.inputs)


def stabilised_in_sums(graphs: Sequence[Variable], coeffs: Sequence[Variable]) -> list[Variable]:
    moving, affine = set(coeffs), set(coeffs)
    new: dict[Variable, Variable] = {}

    def summands(x: Variable) -> list[Variable]:
        is_mixed = _is_sum(x) and x in moving and x not in affine
        return [leaf for own in x.owner.inputs for leaf in summands(own)] if is_mixed else [x]

    for node in nodes_of(graphs):
        output, read = node.outputs[0], moving.intersection(node.inputs)
        if read and not isinstance(node.op, Shape | Shape_i):
            moving.update(node.outputs)
            if read <= affine and rule_for(node, affine, ()):
                affine.add(output)
        inputs = [new.get(x, x) for x in node.inputs]
        if output not in affine and isinstance(node.op, Elemwise):
            leaves = summands(output)
            if len(own := [new.get(x, x) for x in leaves if x in affine]) > 1:
                others = [new.get(x, x) for x in leaves if x not in affine]
                total = pt.add(_Brackets()(pt.add(*own)), *others).astype(output.dtype)
                new[output] = output.type.filter_variable(total)
                continue
            inputs = [
                _Brackets()(y) if x in affine and _is_sum(x) else y
                for x, y in zip(node.inputs, inputs, strict=True)
            ]
        if inputs != list(node.inputs):
            clone = node.clone_with_new_inputs(inputs, strict=False)
            new |= zip(node.outputs, clone.outputs, strict=True)
    return rewrite(stabilised([new.get(x, x) for x in graphs]), _unbracketed)


def _is_sum(x: Variable) -> bool:
    return isinstance(getattr(getattr(x.owner, "op", None), "scalar_op", None), scalar.Add)

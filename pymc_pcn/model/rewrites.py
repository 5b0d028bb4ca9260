"""Rewrites that make Φ stable in the tails and cheap, before its gradient is taken."""

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.scalar.math import Sigmoid, Softplus
from pytensor.tensor.elemwise import Elemwise

from pymc_pcn.model.graphs import rewrite


def _arguments(variable: Variable | None, kind: type) -> list:
    """The inputs of the elementwise `kind` that made `variable`, or [None]."""
    node = getattr(variable, "owner", None)
    if node is not None and isinstance(getattr(node.op, "scalar_op", None), kind):
        return list(node.inputs)
    return [None]


def _equals(variable: Variable | None, value: float) -> bool:
    return isinstance(variable, Constant) and bool(np.all(variable.data == value))


def _negated(variable: Variable | None) -> Variable | None:
    """x, if `variable` is -x."""
    factors = _arguments(variable, scalar.Mul)
    if len(factors) == 2 and _equals(factors[0], -1):
        return factors[1]
    return _arguments(variable, scalar.Neg)[0]


def _simplify(output: Variable) -> Variable | None:
    # log1p(-sigmoid(x)) is -inf from x = 37 on, and PyTensor 2 misses one spelling of it.
    [logit] = _arguments(_negated(_arguments(output, scalar.Log1p)[0]), Sigmoid)
    if logit is not None:
        return -pt.softplus(logit)
    # Checking that a sigmoid is a probability costs as much as the likelihood.
    for comparison, bound in ((scalar.LE, 1), (scalar.GE, 0)):
        sides = _arguments(output, comparison)
        [logit] = _arguments(sides[0], Sigmoid)
        if logit is not None and _equals(sides[1], bound):
            return pt.eq(logit, logit)
    # A Bernoulli likelihood evaluates both branches, though each outcome needs one.
    condition, *branches = _arguments(output, scalar.Switch)
    logits = [_arguments(_negated(branch), Softplus)[0] for branch in branches]
    if logits and all(logit is not None for logit in logits):
        return -pt.softplus(pt.switch(condition, *logits))
    return None


@node_rewriter([Elemwise])
def _logistic(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    new = _simplify(node.outputs[0])
    return [new] if new is not None and node.outputs[0].type.is_super(new.type) else None


def stabilise(potential: Variable) -> Variable:
    graph = FunctionGraph(outputs=rewrite([potential], "canonicalize", "stabilize"), clone=False)
    in2out(_logistic).rewrite(graph)
    return graph.outputs[0]

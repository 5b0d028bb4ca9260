"""Rewrites that make a log-density stable in the tails, and cheap."""

from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, rewrite_graph
from pytensor.graph.rewriting.basic import MergeOptimizer, NodeRewriter, in2out, node_rewriter
from pytensor.scalar.math import Sigmoid, Softplus
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot

from pymc_pcn.compat.tensors import CHOLESKY, INVERSE
from pymc_pcn.symbolic.values import evaluate, is_constant

# PyTensor keeps the last four for a later stage, whose other rewrites hide what is affine.
STABLE = (
    *("lower_xtensor", "local_check_parameter_to_ninf_switch", "canonicalize", "stabilize"),
    *(
        "local_exp_log",
        "local_exp_log_nan_switch",
        "local_sigmoid_logit",
        "local_mul_exp_to_exp_add",
    ),
)


def rewrite(outputs: Sequence[Variable], *rewrites: str | NodeRewriter) -> list[Variable]:
    """Rewritten copies, on the same inputs: by our own rewrites, then by those of these names."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    if own := [item for item in rewrites if not isinstance(item, str)]:
        in2out(*own).rewrite(graph)
    if names := [item for item in rewrites if isinstance(item, str)]:
        # Folding a constant would otherwise start the C compiler.
        with pytensor.config.change_flags(cxx=""):
            # In PyTensor 2, rewriting 0 / x never ends if x has one element.
            rewrite_graph(graph, include=names, exclude=["local_zero_div"])
    return list(graph.outputs)


def _made_by(variable: Variable, kind: type) -> bool:
    return isinstance(getattr(getattr(variable.owner, "op", None), "core_op", None), kind)


@node_rewriter([Blockwise])
def direct_cholesky(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Factor a covariance from the `tau` or `chol` behind it, whose accuracy it has lost."""
    [output, *_], matrix = node.outputs, node.inputs[0]
    if not (_made_by(output, CHOLESKY) and node.op.core_op.lower):
        return None
    while isinstance(op := getattr(matrix.owner, "op", None), DimShuffle):
        if not op.is_left_expand_dims:
            break
        matrix = matrix.owner.inputs[0]
    if _made_by(matrix, INVERSE):
        # Factoring in reverse order gives U Uᵀ with U upper triangular, and then U⁻ᵀ is lower.
        precision = matrix.owner.inputs[0]
        lower = pt.linalg.cholesky(precision[..., ::-1, ::-1])[..., ::-1, ::-1].mT
        identity = pt.eye(precision.shape[-1], dtype=lower.dtype)
        factor = pt.linalg.solve_triangular(lower, identity, lower=True, b_ndim=2)
    elif _is_square_of_factor(matrix):
        factor = _as_cholesky(matrix.owner.inputs[0])
    else:
        return None
    factor = pt.atleast_Nd(factor, n=output.ndim).astype(output.dtype)
    return [output.type.filter_variable(factor)]


def _as_cholesky(root: Variable) -> Variable:
    """PyMC multiplies a constant `chol` out, whatever its form. Any other it takes on trust."""
    if not is_constant(root):
        return pt.tril(root)
    values = evaluate(root)
    if values.shape[-1] != values.shape[-2] or np.triu(values, 1).any():
        values = np.linalg.qr(values.mT, mode="r").mT
    return pt.as_tensor(values * np.sign(np.diagonal(values, 0, -2, -1))[..., None, :])


def _is_square_of_factor(matrix: Variable) -> bool:
    if not _made_by(matrix, Dot):
        return False
    left, right = matrix.owner.inputs
    is_transpose = getattr(getattr(right.owner, "op", None), "is_transpose", False)
    is_declared = getattr(left.tag, "lower_triangular", False)
    return is_declared and is_transpose and right.owner.inputs[0] is left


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


@node_rewriter([Elemwise])
def _stable_logistic(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """log1p(-sigmoid(x)) is -inf from x = 37 on, and PyTensor 2 misses one spelling of it."""
    output = node.outputs[0]
    [logit] = _arguments(_negated(_arguments(output, scalar.Log1p)[0]), Sigmoid)
    new = None if logit is None else -pt.softplus(logit)
    return [new] if new is not None and output.type.is_super(new.type) else None


def merged(outputs: Sequence[Variable]) -> list[Variable]:
    """With one copy of each subgraph that occurs twice."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    MergeOptimizer().rewrite(graph)
    return graph.outputs


def stabilised(outputs: Sequence[Variable], *further: str) -> list[Variable]:
    return rewrite(rewrite(outputs, direct_cholesky, *STABLE, *further), _stable_logistic)


def _simplify(output: Variable) -> Variable | None:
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
def cheap_logistic(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    new = _simplify(node.outputs[0])
    return [new] if new is not None and node.outputs[0].type.is_super(new.type) else None

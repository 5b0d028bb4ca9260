"""Small tools for the PyTensor graphs that describe a covariance."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import graph_inputs, walk
from pytensor.tensor import TensorVariable

from pymc_pcn.compat.tensors import inline_ofg_node
from pymc_pcn.symbolic.traversal import calls_solver


@node_rewriter([pt.clip])
def _clip_with_ufuncs(fgraph: Any, node: Any) -> list[TensorVariable]:
    # Every stationary kernel clips its distances, and uncompiled `clip` loops in Python.
    x, low, high = node.inputs
    return [pt.minimum(pt.maximum(x, low), high).astype(node.outputs[0].dtype)]


@node_rewriter([OpFromGraph])
def inline(fgraph: Any, node: Any) -> list[TensorVariable] | None:
    # Left in place, an inner graph such as white noise's `diag` compiles itself.
    return None if calls_solver(node.op) else inline_ofg_node(node)


def interpret(inputs: Sequence[Variable], outputs: Any) -> Callable[..., Any]:
    """Return a function that runs a graph in NumPy, for graphs too short-lived to compile."""
    mode = Mode(linker="py", optimizer=in2out(_clip_with_ufuncs, inline))
    return pytensor.function(list(inputs), outputs, mode=mode, on_unused_input="ignore")


def evaluate(value: TensorVariable) -> np.ndarray:
    """Return the present value of a graph, without compiling it."""
    return np.asarray(interpret([], value)())


def is_constant(value: Any) -> bool:
    """Whether `value` depends on no random variable and no ``pm.Data``."""
    return not isinstance(value, Variable) or all(
        isinstance(root, Constant) for root in graph_inputs([value])
    )


def _is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def random_parameters(graph: TensorVariable) -> list[TensorVariable]:
    """Return the random variables that `graph` reads directly."""

    def parents(variable: Variable) -> list[Variable]:
        return [] if variable.owner is None or _is_random(variable) else variable.owner.inputs

    return [variable for variable in walk([graph], parents) if _is_random(variable)]


def starting_point(parameter: TensorVariable) -> np.ndarray:
    """Return the value from which PyMC starts a random variable."""
    point = support_point(parameter).astype(parameter.dtype)
    parents = random_parameters(point)
    # The point of a `CustomDist` may read the variable itself, for its shape.
    values = [
        np.zeros(shape_of(p), p.dtype) if p is parameter else starting_point(p) for p in parents
    ]
    return np.asarray(interpret(parents, point)(*values))


def typical(outputs: Sequence[TensorVariable]) -> list[np.ndarray]:
    """Evaluate graphs near the parameters' starting values. Return nothing if that fails."""
    parameters = list(dict.fromkeys(p for output in outputs for p in random_parameters(output)))
    # The values serve only checks, which must not stop a model that fails at this one point.
    with suppress(Exception), np.errstate(all="ignore"):
        # At exactly zero or one, an amplitude or a power would hide what it does.
        starts = map(starting_point, parameters)
        values = [np.where(v == 0, 0.5, 0.9 * v).astype(v.dtype) for v in starts]
        return interpret(parameters, list(outputs))(*values)
    return []


def shape_of(value: np.ndarray | TensorVariable) -> tuple[int, ...]:
    """Return the present shape of an array or a graph."""
    if not isinstance(value, Variable):
        return value.shape
    if None not in value.type.shape:
        return tuple(value.type.shape)
    # The rewrites of this mode infer the shape without drawing the random variables.
    return tuple(int(n) for n in value.shape.eval(mode="FAST_COMPILE"))


def as_floatX(value: np.ndarray | TensorVariable) -> TensorVariable:
    """Return `value` as a tensor of the model's precision, sharing an array's memory if it can."""
    if isinstance(value, Variable):
        return value.astype(pytensor.config.floatX)
    return as_constant(np.asarray(value, dtype=pytensor.config.floatX))


def as_constant(array: np.ndarray) -> TensorVariable:
    """With no copy, and no change of precision."""
    return pt.TensorConstant(pt.TensorType(array.dtype.name, shape=array.shape), array)


def safe_sqrt(x: TensorVariable) -> TensorVariable:
    """Return ``sqrt(max(x, 0))`` with a zero gradient, not an infinite one, where it vanishes."""
    vanishes = pt.le(x, 1e-200)  # False for NaN, which must propagate
    return pt.switch(vanishes, 0.0, pt.sqrt(pt.switch(vanishes, 1.0, x)))

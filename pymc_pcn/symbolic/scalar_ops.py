"""PyTensor's elementwise operations on a tape, where Booleans and integers are floats."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from pytensor.graph import Apply

from pymc_pcn.tapes.vector import Vector, binary, clip, constant, unary, where


def _log1mexp(x: Vector) -> Vector:
    near, far = unary("log", -unary("expm1", x)), unary("log1p", -unary("exp", x))
    return where(binary("less", x, -math.log(2)), far, near)


def _is_not(x: Vector) -> Vector:
    return binary("equal", x, 0)


_SAME = ("exp", "log", "log1p", "expm1", "softplus", "sigmoid", "sqrt", "abs", "tanh", "sin", "cos")
_SAME += ("erf", "erfc", "erfcx", "floor")  # type: ignore[assignment]
# By the name of the class, in lower case.
_WAYS: dict[str, Callable[..., Vector]] = {
    **{name: partial(unary, name) for name in _SAME},
    "add": lambda *terms: reduce(operator.add, sorted(terms, key=lambda x: (x.level, x.size))),
    "mul": lambda *terms: reduce(operator.mul, sorted(terms, key=lambda x: (x.level, x.size))),
    "sub": operator.sub,
    "truediv": operator.truediv,
    "neg": operator.neg,
    "pow": partial(binary, "pow"),
    "sqr": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "identity": lambda x: x,
    "second": lambda like, x: x,
    "switch": where,
    "clip": clip,
    "lt": partial(binary, "less"),
    "le": partial(binary, "at_most"),
    "gt": lambda a, b: binary("less", b, a),
    "ge": lambda a, b: binary("at_most", b, a),
    "eq": partial(binary, "equal"),
    "neq": lambda a, b: _is_not(binary("equal", a, b)),
    "isnan": lambda x: _is_not(binary("equal", x, x)),
    "isinf": lambda x: binary("equal", unary("abs", x), np.inf),
    "sign": lambda x: binary("less", 0, x) - binary("less", x, 0),
    "gammaln": partial(unary, "lgamma"),
    "log1mexp": _log1mexp,
    "log10": lambda x: unary("log", x) / math.log(10),
    "log2": lambda x: unary("log", x) / math.log(2),
    "sinh": lambda x: (unary("expm1", x) - unary("expm1", -x)) * 0.5,
    "cosh": lambda x: (unary("exp", x) + unary("exp", -x)) * 0.5,
    **dict.fromkeys(("maximum", "scalarmaximum"), partial(binary, "max")),
    **dict.fromkeys(("minimum", "scalarminimum"), lambda a, b: -binary("max", -a, -b)),
}
_LOGICAL: dict[str, Callable[..., Vector]] = {
    "and": lambda *terms: reduce(operator.mul, terms, constant(1.0)),
    "or": lambda *terms: reduce(partial(binary, "max"), terms),
    "invert": _is_not,
}


def elementwise(node: Apply, args: list[Vector]) -> Vector | None:
    """None if the tape has no such operation."""
    name, dtype = type(node.op.scalar_op).__name__.lower(), node.outputs[0].dtype
    if any("complex" in x.dtype for x in (*node.inputs, *node.outputs)):
        return None
    if name == "cast" and dtype == "bool":
        return _is_not(_is_not(args[0]))
    if name == "cast":
        return args[0] if "float" in dtype or "float" not in node.inputs[0].dtype else None
    way = _WAYS.get(name) if dtype != "bool" or name not in ("add", "sub") else None
    way = way or (_LOGICAL.get(name) if dtype == "bool" else None)
    return way(*args) if way else None

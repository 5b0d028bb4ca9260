"""Softplus and sigmoid together, in a loop that the compiler can vectorise.

They are most of the cost of a logistic likelihood, and the C library computes them one at a time.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from pytensor.graph import Apply, FunctionGraph, Op, Variable
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.scalar.math import Sigmoid, Softplus
from pytensor.tensor.elemwise import Elemwise

from pymc_pcn.compat.tensors import numba_njit, register_funcify_and_cache_key
from pymc_pcn.numerics.compiling import compile_cached

# Taylor series, highest power first, of exp(r) for |r| <= log(2)/2 and of atanh(s)/s for s <= 1/3.
_EXP = np.array([1 / math.factorial(power) for power in range(13, -1, -1)])
_ATANH = np.array([1 / power for power in range(31, 0, -2)])
_LOG2_HIGH = round(math.log(2) * 2**32) / 2**32  # its product with an exponent is exact
_LOG2_LOW = -4.2009150726810846e-11  # log(2) - _LOG2_HIGH


@intrinsic
def _from_bits(typing_context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.float64))

    return numba.float64(numba.int64), generate


def _logistic(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    softplus, sigmoid = np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        is_normal = abs(x[i]) < 708
        a = abs(x[i]) if is_normal else 0.0
        exponent = np.int32(a * (1 / math.log(2)) + 0.5)
        r = (exponent * _LOG2_HIGH - a) + exponent * _LOG2_LOW
        odd, even = _EXP[0], _EXP[1]  # two short chains of products run faster than one long one
        for k in range(2, 14, 2):
            odd, even = odd * (r * r) + _EXP[k], even * (r * r) + _EXP[k + 1]
        power = _from_bits((1023 - np.int64(exponent)) << 52)
        sigmoid[i] = (even + r * odd) * power if is_normal else 0.0
    for i in range(x.size):
        # With e = exp(-|x|), softplus needs log1p(e) = 2 atanh(e / (2 + e)).
        e = sigmoid[i]
        s = e / (2 + e)
        t = s * s
        odd, even = _ATANH[0], _ATANH[1]
        for k in range(2, 16, 2):
            odd, even = odd * (t * t) + _ATANH[k], even * (t * t) + _ATANH[k + 1]
        softplus[i] = (0.0 if x[i] <= 0 else x[i]) + 2 * s * (even + t * odd)
        sigmoid[i] = (e if x[i] <= 0 else 1.0 if x[i] > 0 else x[i]) / (1 + e)
    return softplus, sigmoid


logistic = compile_cached(_logistic, fastmath={"contract"})


class Logistic(Op):
    __props__ = ()

    def make_node(self, x: Variable) -> Apply:
        return Apply(self, [x], [x.type(), x.type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        outputs[0][0], outputs[1][0] = logistic(inputs[0])


@register_funcify_and_cache_key(Logistic)
def _to_numba(op: Logistic, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    def call(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return logistic(np.ascontiguousarray(x))

    return numba_njit(call), hashlib.sha256(Path(__file__).read_bytes()).hexdigest()


@node_rewriter([Elemwise])
def use_logistic(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """For compiling only: the new Op has no gradient."""
    kind, x = node.op.scalar_op, node.inputs[0]
    if not isinstance(kind, Softplus | Sigmoid) or (x.ndim, x.dtype) != (1, "float64"):
        return None
    return [Logistic()(x)[isinstance(kind, Sigmoid)]]

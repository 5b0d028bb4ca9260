"""Eight values in the processor's vector registers, for Numba.

The compiler vectorises a loop only well if it is long, and a sparse factor's are short.
No access is checked.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

from pymc_pcn.numerics.compiling import NO_REFERENCE_COUNTS, compile_cached

part = numba.njit(inline="always")  # of a `tight` function
index = np.uint64  # which cannot count from the end, and so needs no check

LANES = 8
_VALUES, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VALUES)


_TYPE = _Lanes("Lanes")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VALUES.as_pointer())


def _repeated(builder: Any, value: Any) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(blank, value, _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INDEX, LANES)(None))


def _fused(builder: Any, total: Any, a: Any, b: Any) -> Any:
    return builder.fadd(total, builder.fmul(a, b, flags=["contract"]), flags=["contract"])


@intrinsic
def load(typing_context: Any, x: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _TYPE(x, numba.int64), generate


@intrinsic
def store(typing_context: Any, x: Any, at: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return numba.void(x, numba.int64, _TYPE), generate


@intrinsic
def repeat(typing_context: Any, value: Any) -> Any:
    return _TYPE(numba.float64), lambda _, builder, __, given: _repeated(builder, given[0])


@intrinsic
def lane_of(typing_context: Any, values: Any, lane: Any) -> Any:
    kind = numba.float64(_TYPE, numba.int64)
    return kind, lambda _, builder, __, given: builder.extract_element(*given)


@intrinsic
def plus_product(typing_context: Any, total: Any, a: Any, b: Any) -> Any:
    return _TYPE(_TYPE, _TYPE, _TYPE), lambda _, builder, __, given: _fused(builder, *given)


@intrinsic
def product(typing_context: Any, a: Any, b: Any) -> Any:
    return _TYPE(_TYPE, _TYPE), lambda _, builder, __, given: builder.fmul(*given)


@intrinsic
def eliminate(typing_context: Any, values: Any, matrix: Any) -> Any:
    """For each j in turn, add value j times row j of a strictly upper triangular matrix."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values, data = given[0], context.make_array(matrix)(context, builder, given[1]).data
        rows = builder.bitcast(data, _VALUES.as_pointer())
        for j in range(LANES - 1):
            own = _repeated(builder, builder.extract_element(values, _INDEX(j)))
            row = builder.load(builder.gep(rows, [_INDEX(j)]), align=8)
            values = _fused(builder, values, own, row)
        return values

    return _TYPE(_TYPE, matrix), generate


@intrinsic
def _summed(typing_context: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VALUES])
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        add = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(add, [ir.DoubleType()(-0.0), given[0]], fastmath=["reassoc"])

    return numba.float64(_TYPE), generate


def tight(function: Callable[..., Any]) -> Any:
    """Compile a function of short loops. It starts with `leave_loops_plain()`."""
    return compile_cached(function, fastmath={"contract"}, **NO_REFERENCE_COUNTS)


@intrinsic
def leave_loops_plain(typing_context: Any) -> Any:
    """In the calling function. Setting up a vectorised loop costs more than a short one does."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")

    return numba.void(), generate


@part
def dot(x: np.ndarray, i: int, y: np.ndarray, j: int, count: int) -> float:
    """Of `count` values, from ``x[i]`` and ``y[j]`` on."""
    totals, rest = repeat(0.0), 0.0
    for k in range(count // LANES):
        totals = plus_product(totals, load(x, i + k * LANES), load(y, j + k * LANES))
    for k in range(count & -LANES, count):
        rest += x[index(i + k)] * y[index(j + k)]
    return _summed(totals) + rest


@part
def add(out: np.ndarray, i: int, factor: float, x: np.ndarray, j: int, count: int) -> None:
    """`factor` times `count` values from ``x[j]`` on, to those from ``out[i]`` on."""
    for k in range(count // LANES):
        at = k * LANES
        store(out, i + at, plus_product(load(out, i + at), repeat(factor), load(x, j + at)))
    for k in range(count & -LANES, count):
        out[index(i + k)] += factor * x[index(j + k)]

"""The interpreter. It is compiled once, so a new model compiles nothing.

One array of *memory* holds the instructions, their indices and all values. An instruction is
`WIDTH` integers: its code, where its output starts, a count, and its operands.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from pymc_pcn.numerics import elementary
from pymc_pcn.numerics.compiling import NO_REFERENCE_COUNTS, compile_cached, vectorised
from pymc_pcn.numerics.elementary import inlined
from pymc_pcn.numerics.sparse_factor import factorise
from pymc_pcn.numerics.sparse_inverse import pull_back_factor
from pymc_pcn.numerics.sparse_sweeps import sweep_rows
from pymc_pcn.numerics.vectors import add_to, copy, dot, fill

WIDTH, MOST_ARGUMENTS = 8, 13  # the second is of a routine of BLAS
NAMES = (
    *("add", "sub", "mul", "div", "pow", "max", "less", "at_most", "equal"),
    *("keep", "drop", "gated"),
    *("exp", "log", "log1p", "softplus", "sigmoid", "lgamma", "digamma", "trigamma", "sqrt", "abs"),
    *("expm1", "erfc", "erfcx", "tanh", "sin", "cos", "erf", "floor"),
    *("fill", "copy", "total", "gather", "scatter", "peak"),
    *("contract", "spread", "dots", "add_runs", "sum_runs", "blas", "triangle"),
    *("factorise", "sweep", "pull_back_factor", "foreign"),
)  # fmt: skip
(
    ADD, SUB, MUL, DIV, POW, MAX, LESS, AT_MOST, EQUAL, KEEP, DROP, GATED,
    EXP, LOG, LOG1P, SOFTPLUS, SIGMOID, LGAMMA, DIGAMMA, TRIGAMMA, SQRT, ABS,
    EXPM1, ERFC, ERFCX, TANH, SIN, COS, ERF, FLOOR,
    FILL, COPY, TOTAL, GATHER, SCATTER, PEAK,
    CONTRACT, SPREAD, DOTS, ADD_RUNS, SUM_RUNS, BLAS, TRIANGLE,
    FACTORISE, SWEEP, PULL_BACK_FACTOR, FOREIGN,
) = np.arange(len(NAMES))  # fmt: skip
# As NumPy integers, the codes do not make Numba compile a function again for each one.
N_ATTEMPTS = 3
# The first places hold: which routine to run, its failures so far, where it stopped, and an entry.
SELECTED, ATTEMPT, STOPPED, SPARE_ENTRY, HEADER = 0, 1, 2, 3, 10

_plain = numba.njit(error_model="numpy", fastmath={"contract"}, **NO_REFERENCE_COUNTS)


@inlined
def _pair(code: int, a: float, b: float) -> float:
    if code <= DIV:
        return a + b if code == ADD else a - b if code == SUB else a * b if code == MUL else a / b
    if code == POW:
        return elementary.power(a, b)
    if code == MAX:
        return a if a > b else b if a <= b else np.nan
    if code <= EQUAL:
        return 1.0 if (a < b if code == LESS else a <= b if code == AT_MOST else a == b) else 0.0
    if code == DROP:
        return b if a == 0 else 0.0
    return 0.0 if a == 0 else b if code == KEEP else a * b


@inlined
def _pairs(code: int, out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Inlined with a known `code`, each of these loops is vectorised."""
    if a.size < out.size:
        first = a[0]
        for i in range(out.size):
            out[i] = _pair(code, first, b[i])
    elif b.size < out.size:
        second = b[0]
        for i in range(out.size):
            out[i] = _pair(code, a[i], second)
    else:
        for i in range(out.size):
            out[i] = _pair(code, a[i], b[i])


@_plain
def _binary(code: int, out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    if code == ADD:
        _pairs(ADD, out, a, b)
    elif code == SUB:
        _pairs(SUB, out, a, b)
    elif code == MUL:
        _pairs(MUL, out, a, b)
    elif code == DIV:
        _pairs(DIV, out, a, b)
    elif code == POW:
        _pairs(POW, out, a, b)
    elif code == MAX:
        _pairs(MAX, out, a, b)
    elif code == LESS:
        _pairs(LESS, out, a, b)
    elif code == AT_MOST:
        _pairs(AT_MOST, out, a, b)
    elif code == EQUAL:
        _pairs(EQUAL, out, a, b)
    elif code == KEEP:
        _pairs(KEEP, out, a, b)
    elif code == DROP:
        _pairs(DROP, out, a, b)
    else:
        _pairs(GATED, out, a, b)


@inlined
def _by_library(code: int, x: float) -> float:
    if code <= COS:
        return math.tanh(x) if code == TANH else math.sin(x) if code == SIN else math.cos(x)
    return math.erf(x) if code == ERF else np.floor(x)


@_plain
def _unary(code: int, out: np.ndarray, x: np.ndarray) -> None:
    if code == EXP:
        for i in range(out.size):
            out[i] = elementary.exp(x[i])
    elif code == LOG:
        for i in range(out.size):
            out[i] = elementary.log(x[i])
    elif code == LOG1P:
        for i in range(out.size):
            out[i] = elementary.log1p(x[i])
    elif code == SOFTPLUS:
        for i in range(out.size):
            out[i] = elementary.softplus(x[i])
    elif code == SIGMOID:
        for i in range(out.size):
            out[i] = elementary.sigmoid(x[i])
    elif code == LGAMMA:
        for i in range(out.size):
            out[i] = elementary.positive_lgamma(x[i])
        for i in range(out.size):
            if x[i] < 0:
                out[i] = math.lgamma(x[i])
    elif code == DIGAMMA:
        for i in range(out.size):
            out[i] = elementary.digamma(x[i])
    elif code == TRIGAMMA:
        for i in range(out.size):
            out[i] = elementary.trigamma(x[i])
    elif code == EXPM1:
        for i in range(out.size):
            out[i] = elementary.expm1(x[i])
    elif code == ERFC:
        for i in range(out.size):
            out[i] = elementary.erfc(x[i])
    elif code == ERFCX:
        for i in range(out.size):
            out[i] = elementary.erfcx(x[i])
    elif code == SQRT:
        for i in range(out.size):
            out[i] = np.sqrt(x[i])
    elif code == ABS:
        for i in range(out.size):
            out[i] = abs(x[i])
    else:
        for i in range(out.size):
            out[i] = _by_library(code, x[i])


@vectorised
def _total(x: np.ndarray) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i]
    return total


@_plain
def _indexed(code: int, out: np.ndarray, a: np.ndarray, index: np.ndarray) -> None:
    if code == GATHER:
        for t in range(index.size):
            out[t] = a[index[t]]
    elif code == SCATTER:
        for t in range(index.size):
            out[index[t]] += a[t]
    else:
        for t in range(index.size):
            out[index[t]] = _pair(MAX, out[index[t]], a[t])


@_plain
def _products(
    code: int, out: np.ndarray, a: np.ndarray, b: np.ndarray, triples: np.ndarray, width: int
) -> None:
    """``out[i] += a[j] * b[k]`` for each triple in turn. Two of the three may be rows."""
    for t in range(triples.size // 3):
        i, j, k = triples[3 * t], triples[3 * t + 1], triples[3 * t + 2]
        if code == CONTRACT:
            out[i] += a[j] * b[k]
        elif code == SPREAD:
            add_to(out[i * width :], a[j], b[k * width : (k + 1) * width])
        else:
            out[i] += dot(a[j * width : (j + 1) * width], b[k * width :])


@_plain
def _runs(code: int, out: np.ndarray, a: np.ndarray, triples: np.ndarray) -> None:
    """For each triple (i, j, n), add ``a[j : j + n]`` to `out` from i on, or its sum at i."""
    for t in range(triples.size // 3):
        i, j, n = triples[3 * t], triples[3 * t + 1], triples[3 * t + 2]
        if code == ADD_RUNS:
            add_to(out[i:], 1.0, a[j : j + n])
        else:
            out[i] += _total(a[j : j + n])


@intrinsic
def _call_address(typing_context: Any, address: Any, base: Any, offsets: Any) -> Any:
    """Call a Fortran routine, whose arguments are all pointers. It ignores those left over."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, pointer = ir.IntType(64), ir.IntType(8).as_pointer()
        table = context.make_array(offsets)(context, builder, arguments[2]).data
        places = [builder.load(builder.gep(table, [word(k)])) for k in range(MOST_ARGUMENTS)]
        given = [builder.inttoptr(builder.add(arguments[1], place), pointer) for place in places]
        kind = ir.FunctionType(ir.VoidType(), [pointer] * MOST_ARGUMENTS)
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), given)
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.int64, offsets), generate


@_plain
def _run_light(memory: np.ndarray, at: int, end: int) -> int:
    """As far as the first instruction that allocates."""
    words, indices = memory.view(np.int64), memory.view(np.uint32)
    while at < end and words[at] < FACTORISE:
        code, count, a, b = words[at], words[at + 2], words[at + 3], words[at + 4]
        c, d, start = words[at + 5], words[at + 6], words[at + 1]
        out = memory[start : start + count]
        if code <= GATED:
            _binary(code, out, memory[a : a + c], memory[b : b + d])
        elif code <= FLOOR:
            _unary(code, out, memory[a:])
        elif code == FILL:
            fill(out, memory[a])
        elif code == COPY:
            copy(out, memory[a:])
        elif code == TOTAL:
            memory[start] = _total(memory[a : a + count])
        elif code <= PEAK:
            _indexed(code, memory[start:], memory[a:], indices[2 * b : 2 * b + count])
        elif code <= DOTS:
            triples = indices[2 * c : 2 * c + 3 * count]
            _products(code, memory[start:], memory[a:], memory[b:], triples, d)
        elif code <= SUM_RUNS:
            _runs(code, memory[start:], memory[a:], indices[2 * b : 2 * b + 3 * count])
        elif code == BLAS:
            _call_address(a, memory.ctypes.data, words[b:])
        else:  # clear a dense factor above its diagonal, and spoil it if LAPACK's code is not 0
            for i in range(a):
                fill(out[i * a + i + 1 : (i + 1) * a], 0.0)
            if indices[2 * b]:
                fill(out, np.nan)
        at += WIDTH
    return at


@numba.njit(inline="always")  # each level of calls would optimise all that is below it again
def _execute(memory: np.ndarray, at: int, end: int) -> int:
    words = memory.view(np.int64)
    while True:
        at = _run_light(memory, at, end)
        if at == end or words[at] == FOREIGN:
            return at
        code, start, count, a, b, table, is_solve, is_transposed = words[at : at + WIDTH]
        ends, out = words[table:], memory[start : start + count]
        pattern = (
            words[ends[0] : ends[1]],
            words[ends[2] : ends[3]],
            words[ends[4] : ends[5]],
            words[ends[6] : ends[7]],
            memory[ends[8] : ends[9]].view(np.int32),
            words[ends[10] : ends[11]],
            words[ends[12] : ends[13]],
        )
        if code == FACTORISE:
            factorise(pattern, out)
        elif code == SWEEP:
            rows = memory[b : b + count].reshape(-1, pattern[0].size)
            copy(
                out, sweep_rows(pattern, memory[a:], rows, is_solve > 0, is_transposed > 0).ravel()
            )
        else:
            pull_back_factor(pattern, memory[a:], out)
        at += WIDTH


@numba.njit(inline="always")
def run_selected(run: Callable, x: np.ndarray, memory: np.ndarray, out: np.ndarray) -> float:
    """A routine reads `x`, fills `out` and returns a number.

    Its first part is run again, with `ATTEMPT` raised, while the check that ends it is not finite.
    """
    row = memory.view(np.int64)[int(memory[SELECTED]) :]
    first, middle, last, check, inputs, value, outputs = row[:7]
    copy(memory[inputs : inputs + x.size], x)
    attempt = 0 if middle > first else N_ATTEMPTS
    while attempt <= N_ATTEMPTS:
        is_first_part = attempt < N_ATTEMPTS
        if is_first_part:
            memory[ATTEMPT] = attempt
        memory[STOPPED] = run(
            memory, first if is_first_part else middle, middle if is_first_part else last
        )
        attempt = N_ATTEMPTS if is_first_part and math.isfinite(memory[check]) else attempt + 1
    copy(out, memory[outputs:])
    return memory[value]


def _call(x: np.ndarray, memory: np.ndarray, out: np.ndarray) -> float:
    return run_selected(_execute, x, memory, out)


@cache
def compiled_call() -> Callable[[np.ndarray, np.ndarray, np.ndarray], float]:
    """With the signature of a potential, so that a kernel can take it for one."""
    return compile_cached(_call, numba.float64(*[numba.float64[::1]] * 3))


def execute(memory: np.ndarray, at: int, end: int) -> int:
    """The instructions between two places, as far as a foreign one. Returns where it stopped."""
    memory[SELECTED] = SPARE_ENTRY
    memory.view(np.int64)[SPARE_ENTRY : SPARE_ENTRY + 3] = at, at, end
    compiled_call()(memory[:0], memory, memory[:0])
    return int(memory[STOPPED])

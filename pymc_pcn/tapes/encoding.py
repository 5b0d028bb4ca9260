"""From an operation on symbolic vectors to the interpreter's instructions, and their cost."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from numba.extending import get_cython_function_address

from pymc_pcn.numerics.sparse_pattern import Pattern
from pymc_pcn.tapes.algebra import PANEL
from pymc_pcn.tapes.interpreter import FLOOR, GATED, MOST_ARGUMENTS, NAMES
from pymc_pcn.tapes.vector import Vector, is_run

# For each value, in operations of a matrix product. Any other takes `PLAIN`.
PLAIN, INDIRECT, PER_INSTRUCTION, IN_PYTHON = 10, 30, 400, 4e5
LEAST_RUN = 8  # the mean length from which runs of indices beat single ones
LEAST_SYMMETRIC = 64  # terms in each entry of XᵀX, from which one triangle is made and mirrored
MOST_PANELS = 10
N_SOLVES = 8  # with one factor, in a typical substep
_COSTS = dict.fromkeys(("exp", "log", "log1p", "sigmoid", "sqrt", "div", "expm1"), 50)
_COSTS |= dict.fromkeys(("softplus", "lgamma", "digamma", "trigamma", "pow", "erfc", "erfcx"), 150)
_COSTS |= dict.fromkeys(("tanh", "sin", "cos", "erf"), 500)


class Writer(Protocol):
    def store(self, array: np.ndarray) -> int:
        """Put a fixed array in memory, and say where."""

    def store_pattern(self, pattern: Pattern) -> int: ...

    def write(self, name: str, out: int, count: int, *operands: int) -> None: ...

    def hand_over(self, x: Vector, out: int, places: Sequence[int]) -> None:
        """To Python."""


def encode(writer: Writer, x: Vector, out: int, places: Sequence[int]) -> float:
    """`places` are those of its arguments. Returns the cost."""
    if x.op in NAMES[: FLOOR + 1]:
        sizes = [arg.size for arg in x.args] if NAMES.index(x.op) <= GATED else []
        writer.write(x.op, out, x.size, *places, *sizes)
        return PER_INSTRUCTION + x.size * _COSTS.get(x.op, PLAIN)
    return PER_INSTRUCTION + _ENCODERS[x.op](writer, x, out, *places)


def dense_costs(n: int) -> tuple[float, float]:
    """Of a Cholesky factor, and of the solves with it in a substep."""
    return n**3 / 2 + 50 * n**2, N_SOLVES * 4 * n**2


def sparse_costs(pattern: Pattern) -> tuple[float, float]:
    solve = PLAIN * pattern.n_entries + 2 * INDIRECT * pattern.rows.size
    updates = np.sum(np.diff(pattern.row_starts).astype(float) ** 2) * PLAIN
    return 1.5 * pattern.n_operations + updates + 8 * solve, N_SOLVES * solve


def _indices(writer: Writer, index: np.ndarray) -> int:
    return writer.store(np.ascontiguousarray(index.T, np.uint32))


def _fill(writer: Writer, out: int, size: int, value: float = 0.0) -> None:
    writer.write("fill", out, size, writer.store(np.array([value])))


def _copy(writer: Writer, x: Vector, out: int, source: int, *_: int) -> float:
    writer.write("copy", out, x.size, source)
    return PLAIN * x.size


def _total(writer: Writer, x: Vector, out: int, source: int) -> float:
    writer.write("total", out, x.args[0].size, source)
    return PLAIN * x.args[0].size


def _runs(index: np.ndarray, step: int) -> np.ndarray | None:
    """Where it rises by `step`: each run's first index, its place and its length. None if short."""
    starts = np.r_[0, np.flatnonzero(np.diff(index) != step) + 1]
    if starts.size > max(index.size // LEAST_RUN, 1):
        return None
    return np.array([index[starts], starts, np.diff(starts, append=index.size)])


def _by_runs(writer: Writer, name: str, out: int, source: int, runs: np.ndarray) -> float:
    writer.write(name, out, runs.shape[1], source, _indices(writer, runs))
    return PLAIN * (runs[2].sum() + LEAST_RUN * runs.shape[1])


def _gather(writer: Writer, x: Vector, out: int, source: int) -> float:
    [index] = x.detail
    if is_run(index) or not np.ptp(index):
        writer.write("copy" if is_run(index) else "fill", out, x.size, source + index[0])
        return PLAIN * x.size
    writer.write("gather", out, x.size, source, _indices(writer, index))
    return INDIRECT * x.size


def _scatter(writer: Writer, x: Vector, out: int, *sources: int) -> float:
    _fill(writer, out, x.size, -np.inf if x.op == "peak" else 0.0)
    cost = PLAIN * x.size / 2
    for source, index in zip(sources, x.detail, strict=True):
        if x.op == "scatter" and (runs := _runs(index, 1)) is not None:
            cost += _by_runs(writer, "add_runs", out, source, runs)
        # One by one, each sum into the same place would wait for the last.
        elif x.op == "scatter" and (runs := _runs(index, 0)) is not None:
            cost += _by_runs(writer, "sum_runs", out, source, runs)
        else:
            writer.write(x.op, out, index.size, source, _indices(writer, index))
            cost += INDIRECT * index.size
    return cost


def _contract(writer: Writer, x: Vector, out: int, a: int, b: int) -> float:
    triples, width, is_dots = x.detail
    name = "contract" if width == 1 else "dots" if is_dots else "spread"
    _fill(writer, out, x.size)
    writer.write(name, out, triples.shape[1], a, b, _indices(writer, triples), width)
    return triples.shape[1] * (2 * INDIRECT + PLAIN * width)


def _recur(writer: Writer, x: Vector, out: int, lags: int, source: int) -> float:
    triples, n = x.detail
    writer.write("copy", out, x.size, source)
    for start in range(out, out + x.size, n):
        writer.write("contract", start, triples.shape[1], lags, start, _indices(writer, triples))
    return 4 * INDIRECT * triples.shape[1] * x.size / n


@cache
def _address(name: str) -> int:
    library = "lapack" if name == "dpotrf" else "blas"
    return get_cython_function_address(f"scipy.linalg.cython_{library}", name)


def _blas(writer: Writer, name: str, *arguments: Any) -> None:
    """A tuple holds the place of an array. BLAS goes by columns, so it sees each one transposed."""

    def place(argument: Any) -> int:
        if isinstance(argument, tuple):
            return argument[0]
        if isinstance(argument, float):
            return writer.store(np.array([argument]))
        if isinstance(argument, str):
            return writer.store(np.frombuffer(argument.encode(), np.uint8))
        return writer.store(np.array([argument], np.intc))

    table = np.zeros(MOST_ARGUMENTS, np.int64)
    table[: len(arguments)] = [8 * place(argument) for argument in arguments]
    writer.write("blas", 0, 0, _address(name), writer.store(table))


def _begins_with_factor(product: Vector) -> bool:
    """Whether its left matrix is the whole of a Cholesky factor, and so triangular."""
    left, (m, k, *_) = product.args[0], product.detail
    return left.op == "cholesky" and left.detail == (m,) == (k,)


def _matmul(writer: Writer, x: Vector, out: int, a: int, b: int) -> float:
    m, k, n, flips_a, flips_b = x.detail
    steps = (m if flips_a else k), (k if flips_b else n)
    if _begins_with_factor(x) and (n == 1 or not flips_b):
        writer.write("copy", out, x.size, b)
        if n == 1:
            _blas(writer, "dtrmv", "U", "TN"[flips_a], "N", m, (a,), m, (out,), 1)
        else:
            _blas(writer, "dtrmm", "R", "U", "NT"[flips_a], "N", n, m, 1.0, (a,), m, (out,), n)
        return m * k * (n + 4)
    if x.args[0] is x.args[1] and flips_a != flips_b and m == n > 1 and k >= LEAST_SYMMETRIC:
        _blas(writer, "dsyrk", "U", "TN"[flips_a], m, k, 1.0, (a,), steps[0], 0.0, (out,), m)
        own = np.arange(x.size).reshape(m, m)
        writer.write("gather", out, x.size, out, _indices(writer, np.maximum(own, own.T).ravel()))
        return m * m * (k + INDIRECT) + 12 * m * k
    if n == 1:
        shape = steps[0], m * k // steps[0]
        _blas(writer, "dgemv", "TN"[flips_a], *shape, 1.0, (a,), steps[0], (b,), 1, 0.0, (out,), 1)
    elif m == 1:
        shape = steps[1], k * n // steps[1]
        _blas(writer, "dgemv", "NT"[flips_b], *shape, 1.0, (b,), steps[1], (a,), 1, 0.0, (out,), 1)
    else:
        operands = (b,), steps[1], (a,), steps[0]
        _blas(
            writer, "dgemm", "NT"[flips_b], "NT"[flips_a], n, m, k, 1.0, *operands, 0.0, (out,), n
        )
    return 2 * m * k * n + 6 * (m * k + k * n)


def _lower_matmul(writer: Writer, x: Vector, out: int, a: int, b: int) -> float:
    """AᵀB from the diagonal down, a panel of columns at a time. The rest is left undefined."""
    m, k, *_ = x.detail
    is_triangular, cost = _begins_with_factor(x), 0
    if is_triangular:
        writer.write("copy", out, x.size, b)
    for start, stop in pairwise(np.linspace(0, m, min(m // PANEL, MOST_PANELS) + 1).astype(int)):
        shape, corner = (stop - start, m - start), start * (m + 1)
        panel = (out + corner,), m
        if is_triangular:
            _blas(writer, "dtrmm", "R", "U", "T", "N", *shape, 1.0, (a + corner,), m, *panel)
        else:
            _blas(
                writer,
                "dgemm",
                "N",
                "T",
                *shape,
                k,
                1.0,
                (b + start,),
                m,
                (a + start,),
                m,
                0.0,
                *panel,
            )
        cost += (shape[0] + 3) * shape[1] * (shape[1] if is_triangular else 2 * k)
    return cost + PLAIN * x.size


def _cholesky(writer: Writer, x: Vector, out: int, source: int) -> float:
    [n], status = x.detail, writer.store(np.array([-1], np.int64))
    writer.write("copy", out, x.size, source)
    _blas(writer, "dpotrf", "U", n, (out,), n, (status,))
    writer.write("triangle", out, x.size, n, status)
    return dense_costs(n)[0]


def _solve(writer: Writer, x: Vector, out: int, lower: int, source: int) -> float:
    n, count, flips = x.detail
    writer.write("copy", out, x.size, source)
    if count == 1:
        _blas(writer, "dtrsv", "U", "TN"[flips], "N", n, (lower,), n, (out,), 1)
    else:
        _blas(
            writer, "dtrsm", "R", "U", "NT"[flips], "N", count, n, 1.0, (lower,), n, (out,), count
        )
    return n**2 * (1.5 * count + 4)


def _on_pattern(writer: Writer, x: Vector, out: int, factor: int, *others: int) -> float:
    (pattern, *flags), last = x.detail, (factor, *others)[-1]
    if x.op != "sweep":
        writer.write("copy", out, x.size, last)
    writer.write(x.op, out, x.size, factor, last, writer.store_pattern(pattern), *flags)
    factoring, solves = sparse_costs(pattern)
    if x.op == "sweep":
        return solves / N_SOLVES * x.size / pattern.order.size
    return factoring * (1 if x.op == "factorise" else 3)


def _foreign(writer: Writer, x: Vector, out: int, *places: int) -> float:
    writer.hand_over(x, out, places)
    return IN_PYTHON + 1000 * max(x.size, *(arg.size for arg in x.args))


_ENCODERS: dict[str, Callable[..., float]] = {
    **dict.fromkeys(("scatter", "peak"), _scatter),
    **dict.fromkeys(("factorise", "sweep", "pull_back_factor"), _on_pattern),
    "solved": _copy,
    "total": _total,
    "gather": _gather,
    "contract": _contract,
    "recur": _recur,
    "matmul": _matmul,
    "lower_matmul": _lower_matmul,
    "cholesky": _cholesky,
    "solve": _solve,
    "foreign": _foreign,
}

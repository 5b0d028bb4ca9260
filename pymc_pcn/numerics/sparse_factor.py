"""A sparse Cholesky factor on a known pattern: left-looking, by supernodes, on BLAS.

No library with a permissive licence factors again on a known pattern, and as fast.
"""

from functools import partial

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.numerics.sparse_pattern import WIDEST, Pattern

SMALL = 400  # operations, below which a loop beats a call of BLAS
SHORT = 8  # values, up to which a plain loop beats a vectorised one
_index = np.uint64  # which cannot count from the end, and so needs no check
MANY = 8  # right-hand sides, from which one sweep serves them all faster
_reordering_sums = partial(compile_cached, fastmath={"reassoc", "contract"})


class Factor:
    """A = RᵀR, where R is triangular if the variables are taken in the pattern's order.

    The products act on each run of n values of an array, and keep its shape.
    """

    def __init__(self, pattern: Pattern, entries: np.ndarray) -> None:
        """`entries` holds A where `pattern.locate` says, and is overwritten."""
        self.pattern, self.entries, self._pattern = pattern, entries, tuple(pattern)
        factorise(self._pattern, entries)
        self.pivots = entries[pattern.diagonal]
        if not 0 < self.pivots.min() <= self.pivots.max() < np.inf:
            raise np.linalg.LinAlgError("the precision is not positive definite")
        self.log_determinant = float(np.log(self.pivots).sum())  # of R

    def run(self, x: np.ndarray, is_solve: bool, is_transposed: bool) -> np.ndarray:
        rows = np.ascontiguousarray(x, dtype=float).reshape(-1, self.pivots.size)
        if is_solve and is_transposed and len(rows) >= MANY:
            return _solve_columns(self._pattern, self.entries, rows.T.copy()).T.reshape(x.shape)
        return sweep_rows(self._pattern, self.entries, rows, is_solve, is_transposed).reshape(
            x.shape
        )

    def times(self, x: np.ndarray) -> np.ndarray:
        return self.run(x, False, False)

    def times_transposed(self, x: np.ndarray) -> np.ndarray:
        return self.run(x, False, True)

    def solve(self, x: np.ndarray) -> np.ndarray:
        return self.run(x, True, False)

    def solve_transposed(self, x: np.ndarray) -> np.ndarray:
        return self.run(x, True, True)


@_reordering_sums
def factorise(pattern: tuple, entries: np.ndarray) -> None:
    _, firsts, row_starts, starts, rows, owners, _ = pattern
    count = starts.size - 1
    tallest = (row_starts[1:] - row_starts[:-1]).max()
    work, positions = np.empty(tallest * min(tallest, WIDEST)), np.empty(owners.size, np.int64)
    # Each finished supernode waits, in a linked list, at the next one in which it has a row.
    waiting, behind, cursors = np.full(count, -1), np.full(count, -1), row_starts[:-1].copy()
    for node in range(count):
        first, width = firsts[node], firsts[node + 1] - firsts[node]
        height = row_starts[node + 1] - row_starts[node]
        for i in range(height):
            positions[rows[row_starts[node] + i]] = starts[node] + i * width - first
        source = waiting[node]
        while source >= 0:
            top, end, following = cursors[source], row_starts[source + 1], behind[source]
            depth, cursor = firsts[source + 1] - firsts[source], top
            while cursor < end and rows[cursor] < first + width:
                cursor += 1
            at, m, k = starts[source] + (top - row_starts[source]) * depth, end - top, cursor - top
            is_run = rows[cursor - 1] - rows[top] == k - 1
            if depth > 1 and m * k * depth > SMALL:
                block = entries[at : at + m * depth].reshape(m, depth)
                np.dot(block, block[:k].T, work[: m * k].reshape(m, k))
            elif depth > 1:
                for i in range(m):
                    for j in range(min(i + 1, k)):
                        work[i * k + j] = _dot(
                            entries, at + i * depth, entries, at + j * depth, depth
                        )
            else:  # a lone column, as an independent effect has, is its own row of products
                for j in range(k):
                    work[j] = entries[at + j]
            for i in range(m):
                place, count = positions[rows[top + i]], min(i + 1, k)
                factor, own = (-1.0, i * k) if depth > 1 else (-entries[at + i], 0)
                if is_run and count > SHORT:
                    _add(entries, place + rows[top], factor, work, own, count)
                else:
                    for j in range(count):
                        entries[_index(place + rows[_index(top + j)])] += (
                            factor * work[_index(own + j)]
                        )
            cursors[source] = cursor
            if cursor < end:
                behind[source], waiting[owners[rows[cursor]]] = (
                    waiting[owners[rows[cursor]]],
                    source,
                )
            source = following
        _factor_block(entries, starts[node], height, width, work)
        cursors[node] += width
        if height > width:
            target = owners[rows[cursors[node]]]
            behind[node], waiting[target] = waiting[target], node


@_reordering_sums
def _factor_block(entries: np.ndarray, at: int, height: int, width: int, work: np.ndarray) -> None:
    is_large = width >= 8 and height > 2 * width
    for j in range(width):
        own = at + j * width
        pivot = entries[own + j] = np.sqrt(entries[own + j] - _dot(entries, own, entries, own, j))
        for i in range(j + 1, width if is_large else height):
            row = at + i * width
            entries[row + j] = (entries[row + j] - _dot(entries, row, entries, own, j)) * (
                1 / pivot
            )
    if is_large:
        size = (height - width) * width
        below = entries[at + width * width : at + height * width].reshape(-1, width)
        np.dot(below, inverse_of_triangle(entries, at, width).T, work[:size].reshape(-1, width))
        for i in range(size):
            entries[at + width * width + i] = work[i]


@_reordering_sums
def inverse_of_triangle(entries: np.ndarray, at: int, width: int) -> np.ndarray:
    inverse = np.zeros(width * width)
    for i in range(width):
        reciprocal = inverse[i * width + i] = 1 / entries[at + i * width + i]
        for j in range(i):
            _add(
                inverse,
                i * width,
                -entries[at + i * width + j] * reciprocal,
                inverse,
                j * width,
                j + 1,
            )
    return inverse.reshape(width, width)


@partial(_reordering_sums, _nrt=False, forceinline=True)
def _dot(x: np.ndarray, i: int, y: np.ndarray, j: int, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += x[_index(i + k)] * y[_index(j + k)]
    return total


@partial(_reordering_sums, _nrt=False, forceinline=True)
def _add(out: np.ndarray, i: int, factor: float, x: np.ndarray, j: int, count: int) -> None:
    for k in range(count):
        out[_index(i + k)] += factor * x[_index(j + k)]


@partial(_reordering_sums, _nrt=False, forceinline=True)
def _solve_column(
    entries: np.ndarray,
    at: int,
    rows: np.ndarray,
    top: int,
    height: int,
    x: np.ndarray,
    is_transposed: bool,
) -> None:
    own = _index(rows[top])
    if is_transposed:
        value = x[own] = x[own] / entries[at]
        for i in range(1, height):
            x[np.uint32(rows[_index(top + i)])] -= value * entries[_index(at + i)]
    else:
        total = 0.0
        for i in range(1, height):
            total += entries[_index(at + i)] * x[np.uint32(rows[_index(top + i)])]
        x[own] = (x[own] - total) / entries[at]


@_reordering_sums
def sweep_rows(
    pattern: tuple, entries: np.ndarray, vectors: np.ndarray, is_solve: bool, is_transposed: bool
) -> np.ndarray:
    """In the pattern's order R is Lᵀ. Each product sweeps in the direction that works in place."""
    order, firsts, row_starts, starts, rows, _, _ = pattern
    out, x, count = np.empty_like(vectors), np.empty(order.size), starts.size - 1
    is_forward, sign = is_solve == is_transposed, -1.0 if is_solve else 1.0
    for index in range(len(vectors)):
        for i in range(x.size):
            x[i] = vectors[index, order[i]]
        for step in range(count):
            node = step if is_forward else count - 1 - step
            first, width, top = firsts[node], firsts[node + 1] - firsts[node], row_starts[node]
            height = row_starts[node + 1] - top
            if width == 1 and is_solve:
                _solve_column(entries, starts[node], rows, top, height, x, is_transposed)
                continue
            for turn in range(height):
                i = turn if is_forward else height - 1 - turn
                at, row, n = starts[node] + i * width, rows[top + i], min(i, width)
                pivot = entries[at + i] if i < width else 1.0
                if is_transposed:
                    total = _dot(entries, at, x, first, n)
                    x[row] = (x[row] - total) / pivot if is_solve else x[row] * pivot + total
                else:
                    value = x[row] / pivot if is_solve else x[row]
                    _add(x, first, sign * value, entries, at, n)
                    x[row] = value if is_solve else value * pivot
        for i in range(x.size):
            out[index, order[i]] = x[i]
    return out


@_reordering_sums
def _solve_columns(pattern: tuple, entries: np.ndarray, out: np.ndarray) -> np.ndarray:
    """R⁻ᵀ times a matrix, in place."""
    order, firsts, row_starts, starts, rows, _, _ = pattern
    for node in range(starts.size - 1):
        first, width, top = firsts[node], firsts[node + 1] - firsts[node], row_starts[node]
        for i in range(row_starts[node + 1] - top):
            at, target = starts[node] + i * width, out[order[rows[top + i]]]
            for j in range(min(i, width)):
                factor, source = entries[at + j], out[order[first + j]]
                for k in range(target.size):
                    target[k] -= factor * source[k]
            if i < width:
                target *= 1 / entries[at + i]
    return out

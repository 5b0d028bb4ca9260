"""A sparse Cholesky factor on a known pattern: left-looking, by supernodes.

No library with a permissive licence factors again on a known pattern, and as fast. Most blocks are
too small to repay a call of BLAS, so their products are made in registers, and added in place.
"""

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.numerics.lanes import (
    LANES,
    eliminate,
    index,
    leave_loops_plain,
    load,
    part,
    plus_product,
    repeat,
    store,
    tight,
)
from pymc_pcn.numerics.sparse_pattern import WIDEST, Pattern
from pymc_pcn.numerics.sparse_sweeps import sweep_rows

TILE = 4  # rows that are multiplied at once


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
        out = sweep_rows(self._pattern, self.entries, rows, is_solve, is_transposed)
        return out.reshape(x.shape)

    def times(self, x: np.ndarray) -> np.ndarray:
        return self.run(x, False, False)

    def times_transposed(self, x: np.ndarray) -> np.ndarray:
        return self.run(x, False, True)

    def solve(self, x: np.ndarray) -> np.ndarray:
        return self.run(x, True, False)

    def solve_transposed(self, x: np.ndarray) -> np.ndarray:
        return self.run(x, True, True)


@compile_cached
def factorise(pattern: tuple, entries: np.ndarray) -> None:
    _, firsts, row_starts, starts, rows, owners, _ = pattern
    work, room = np.full((5, owners.size), -1), np.empty((WIDEST + TILE) * LANES)
    _factorise(firsts, row_starts, starts, rows, owners, entries, work, room)


@tight
def _factorise(
    firsts: np.ndarray,
    row_starts: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    owners: np.ndarray,
    entries: np.ndarray,
    work: np.ndarray,
    room: np.ndarray,
) -> None:
    """Each finished supernode waits, in a linked list, at the next one in which it has a row."""
    leave_loops_plain()
    positions, places, waiting, behind, cursors = work[0], work[1], work[2], work[3], work[4]
    for node in range(starts.size - 1):
        first, width, own = firsts[node], firsts[node + 1] - firsts[node], row_starts[node]
        height, source = row_starts[node + 1] - own, waiting[node]
        for i in range(height if source >= 0 else 0):
            positions[index(rows[index(own + i)])] = starts[node] + i * width - first
        while source >= 0:
            top, end, following = cursors[source], row_starts[source + 1], behind[source]
            depth, k = firsts[source + 1] - firsts[source], 0
            for i in range(end - top):
                places[i] = positions[index(rows[index(top + i)])]
                k += rows[index(top + i)] < first + width
            at = starts[source] + (top - row_starts[source]) * depth
            _subtract(entries, at, depth, depth, end - top, k, places, rows, top, room)
            cursors[source] = top + k
            if top + k < end:
                target = owners[rows[top + k]]
                behind[source], waiting[target] = waiting[target], source
            source = following
        for done in range(0, width, LANES):
            at, m, k = starts[node] + done * width, height - done, min(LANES, width - done)
            if done:
                for i in range(m):
                    places[i] = at + i * width - first
                _subtract(entries, at, width, done, m, k, places, rows, own + done, room)
            _factor_panel(entries, at + done, width, m, k, room)
            for i in range(k):  # `_subtract` has written above the diagonal
                for j in range(done + i + 1, width):
                    entries[index(at + i * width + j)] = 0.0
        cursors[node] = own + width
        if height > width:
            target = owners[rows[own + width]]
            behind[node], waiting[target] = waiting[target], node


@part
def _subtract(
    entries: np.ndarray,
    at: int,
    stride: int,
    depth: int,
    m: int,
    k: int,
    places: np.ndarray,
    rows: np.ndarray,
    top: int,
    room: np.ndarray,
) -> None:
    """``entries[places[i] + rows[top + j]] -= Aᵢ·Aⱼ``, for ``j < k`` and ``j ≤ i < m``.

    The rows of A start at `at`, are `stride` apart, and have `depth` values.
    """
    for done in range(0, k, LANES):
        count, first = min(LANES, k - done), rows[index(top + done)]
        is_run = count > 2 and rows[index(top + done + count - 1)] - first == count - 1
        is_run = is_run and places[index(m - 1)] + first + LANES <= entries.size
        if depth <= 2 and not is_run:
            for p in range(at, at + depth):
                for j in range(done, done + count):
                    column, factor = rows[index(top + j)], entries[index(p + j * stride)]
                    for i in range(j, m):
                        product = factor * entries[index(p + i * stride)]
                        entries[index(places[index(i)] + column)] -= product
            continue
        for p in range(depth):
            store(room, p * LANES, repeat(0.0))
            for j in range(count):
                room[index(p * LANES + j)] = entries[index(at + (done + j) * stride + p)]
        for i in range(done, m, TILE):
            products = _tile(entries, at + i * stride, stride, m - i, room, depth)
            if is_run and i + TILE <= m:
                for r in range(TILE):
                    place = places[index(i + r)] + first
                    less = plus_product(load(entries, place), repeat(-1.0), products[r])
                    store(entries, place, less)
                continue
            for r in range(TILE):
                store(room, (WIDEST + r) * LANES, products[r])
            for r in range(min(TILE, m - i)):
                for j in range(count):
                    place = places[index(i + r)] + rows[index(top + done + j)]
                    entries[index(place)] -= room[index((WIDEST + r) * LANES + j)]


@part
def _tile(
    entries: np.ndarray, at: int, stride: int, count: int, matrix: np.ndarray, depth: int
) -> tuple:
    """Four rows times a matrix of `LANES` columns. Past `count` rows, the last is repeated."""
    a = b = c = d = repeat(0.0)
    second, third = at + min(1, count - 1) * stride, at + min(2, count - 1) * stride
    fourth = at + min(3, count - 1) * stride
    for p in range(depth):
        row = load(matrix, p * LANES)
        a = plus_product(a, repeat(entries[index(at + p)]), row)
        b = plus_product(b, repeat(entries[index(second + p)]), row)
        c = plus_product(c, repeat(entries[index(third + p)]), row)
        d = plus_product(d, repeat(entries[index(fourth + p)]), row)
    return a, b, c, d


@part
def _factor_panel(
    entries: np.ndarray, at: int, stride: int, m: int, k: int, room: np.ndarray
) -> None:
    """Of m rows and k columns. A full panel's lower rows are solved for in registers.

    A product with the top's inverse would lose as many digits as the top is ill-conditioned.
    """
    last = k if k == LANES else m
    for j in range(k):
        pivot = entries[index(at + j * stride + j)] = np.sqrt(entries[index(at + j * stride + j)])
        for i in range(j + 1, last):
            entries[index(at + i * stride + j)] *= 1 / pivot
        for p in range(j + 1, k):
            factor = entries[index(at + p * stride + j)]
            for row in range(at + p * stride, at + last * stride, stride):
                entries[index(row + p)] -= factor * entries[index(row + j)]
    if last == m:
        return
    for j in range(LANES):
        store(room, j * LANES, repeat(0.0))
        reciprocal = room[LANES * LANES + j] = 1 / entries[index(at + j * stride + j)]
        for p in range(j + 1, LANES):
            room[j * LANES + p] = -reciprocal * entries[index(at + p * stride + j)]
    reciprocals = load(room, LANES * LANES)
    for i in range(LANES, m):
        values = eliminate(load(entries, at + i * stride), room)
        store(entries, at + i * stride, plus_product(repeat(-0.0), values, reciprocals))

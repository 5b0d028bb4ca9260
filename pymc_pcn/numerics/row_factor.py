"""A triangular R that is stored row by row: `nodes` has each row's own column, then the others."""

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached, vectorised
from pymc_pcn.numerics.lanes import (
    LANES,
    index,
    leave_loops_plain,
    load,
    plus_product,
    product,
    repeat,
    store,
    tight,
)


@vectorised
def sweep(
    nodes: np.ndarray, table: np.ndarray, vectors: np.ndarray, is_solve: bool, is_transposed: bool
) -> None:
    """R, its inverse or the transpose of either, times each of `vectors`, in place."""
    (n, width), is_forward = nodes.shape, is_solve != is_transposed
    for x in vectors:
        for turn in range(n):
            i = turn if is_forward else n - 1 - turn
            own, pivot = np.uint32(nodes[i, 0]), table[i, 0]
            if is_transposed:
                value = x[own] / pivot if is_solve else x[own]
                x[own], push = (value, -value) if is_solve else (value * pivot, value)
                for j in range(1, width):
                    x[np.uint32(nodes[i, j])] += push * table[i, j]
            else:
                total = 0.0
                for j in range(1, width):
                    total += table[i, j] * x[np.uint32(nodes[i, j])]
                x[own] = (x[own] - total) / pivot if is_solve else x[own] * pivot + total


@tight
def sweep_columns(
    nodes: np.ndarray, table: np.ndarray, x: np.ndarray, is_solve: bool, is_transposed: bool
) -> None:
    """The same for the columns of `x`, where each row of R has its own number as its column.

    Their number must be a multiple of `LANES`.
    """
    leave_loops_plain()
    (n, width), count = nodes.shape, x.shape[1]
    for turn in range(n):
        i = index(turn if is_solve != is_transposed else n - 1 - turn)
        scale = 1 / table[i, 0] if is_solve else table[i, 0]
        weight, start = repeat(-scale if is_solve else 1.0), np.int64(i) * count
        for k in range(0, count, LANES):
            own = load(x, start + k)
            scaled = product(own, repeat(scale))
            if is_transposed:
                store(x, start + k, scaled)
                push = product(own, weight)
                for j in range(1, width):
                    at = nodes[i, index(j)] * count + k
                    store(x, at, plus_product(load(x, at), repeat(table[i, index(j)]), push))
            else:
                total = repeat(0.0)
                for j in range(1, width):
                    other = load(x, nodes[i, index(j)] * count + k)
                    total = plus_product(total, repeat(table[i, index(j)]), other)
                store(x, start + k, plus_product(scaled, weight, total))


@compile_cached
def places_of_pairs(nodes: np.ndarray) -> np.ndarray:
    """For each two parents of a row, where R has the entry that joins them.

    If it has none, the place is past R's end. Those differ, so that no sum waits for another.
    """
    n, width = nodes.shape
    places, slots = np.empty((n, width * (width - 1) // 2), np.uint32), np.zeros(n, np.int64)
    for i in range(n):
        for at in range(places.shape[1]):
            places[i, at] = n * width + at
        for a in range(1, width):
            slots[nodes[i, a]] = a
        for a in range(1, width):
            row = nodes[i, a]
            for column in range(width if row != i else 0):
                b = slots[nodes[row, column]]
                if b > 0 and (column == 0 or nodes[row, column] != row):
                    high, low = max(a, b) - 1, min(a, b) - 1
                    places[i, high * (high + 1) // 2 + low] = row * width + column
        for a in range(1, width):
            slots[nodes[i, a]] = 0
    return places


@compile_cached
def incomplete_factor(table: np.ndarray, places: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """K on R's pattern with KᵀK ≈ RᵀR + `diagonal`, eliminating from the last row to the first.

    Only the excess over RᵀR is carried, so K is R where that is zero. A row whose excess the
    dropped entries have made negative, which is a breakdown, stays R's.
    """
    leave_loops_plain()
    n, width = table.shape
    excess, factor = np.zeros(n * width + places.shape[1]), table.copy()
    excess[: n * width : width] = diagonal
    for i in range(n - 1, -1, -1):
        if not excess[i * width] > 0:
            continue
        own, new, at = table[i], factor[i], index(0)
        reciprocal = 1 / np.sqrt(own[0] ** 2 + excess[i * width])
        for a in range(width):
            new[a] = (own[0] * own[a] + excess[i * width + a]) * reciprocal
        for a in range(1, width):
            old_value, new_value = own[a], new[a]
            for b in range(1, a + 1):
                excess[places[i, at]] += old_value * own[index(b)] - new_value * new[index(b)]
                at += index(1)
    return factor

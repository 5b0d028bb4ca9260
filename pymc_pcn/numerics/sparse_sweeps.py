"""Products and solves with a sparse Cholesky factor R.

In the pattern's order R is Lᵀ. Each sweeps through L in the direction that works in place.
"""

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.numerics.lanes import (
    LANES,
    add,
    dot,
    index,
    leave_loops_plain,
    load,
    plus_product,
    repeat,
    store,
    tight,
)

SEVERAL = 3  # vectors, from which one sweep of `LANES` serves them faster


@compile_cached
def sweep_rows(
    pattern: tuple, entries: np.ndarray, vectors: np.ndarray, is_solve: bool, is_transposed: bool
) -> np.ndarray:
    order, firsts, row_starts, starts, rows, _, _ = pattern
    stride = LANES if len(vectors) >= SEVERAL else 1
    out, x = np.empty_like(vectors), np.zeros(order.size * stride)
    for done in range(0, len(vectors), stride):
        for lane in range(min(stride, len(vectors) - done)):
            for i in range(order.size):
                x[index(i * stride + lane)] = vectors[index(done + lane), index(order[i])]
        if stride == 1:
            _sweep_one(firsts, row_starts, starts, rows, entries, x, is_solve, is_transposed)
        else:
            _sweep_lanes(firsts, row_starts, starts, rows, entries, x, is_solve, is_transposed)
        for lane in range(min(stride, len(vectors) - done)):
            for i in range(order.size):
                out[index(done + lane), index(order[i])] = x[index(i * stride + lane)]
    return out


@tight
def _sweep_one(
    firsts: np.ndarray,
    row_starts: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    entries: np.ndarray,
    x: np.ndarray,
    is_solve: bool,
    is_transposed: bool,
) -> None:
    """Narrow supernodes by columns, and wide ones by rows."""
    leave_loops_plain()
    count, is_forward = starts.size - 1, is_solve == is_transposed
    for step in range(count):
        node = step if is_forward else count - 1 - step
        first, top, start = firsts[index(node)], row_starts[index(node)], starts[index(node)]
        width, height = firsts[index(node + 1)] - first, row_starts[index(node + 1)] - top
        for turn in range(width if width < LANES else 0):
            j = turn if is_forward else width - 1 - turn
            pivot, own = entries[index(start + j * width + j)], index(first + j)
            value, scale, total = x[own], 1 / pivot if is_solve else pivot, 0.0
            if is_transposed:
                x[own], value = value * scale, -value * scale if is_solve else value
                for i in range(j + 1, height):
                    x[index(rows[index(top + i)])] += value * entries[index(start + i * width + j)]
            else:
                for i in range(height - 1, j, -1):
                    total += entries[index(start + i * width + j)] * x[index(rows[index(top + i)])]
                x[own] = (value - total) * scale if is_solve else value * scale + total
        for turn in range(0 if width < LANES else height):
            i = turn if is_forward else height - 1 - turn
            at, own = start + i * width, index(rows[index(top + i)])
            scale = 1.0 if i >= width else 1 / entries[at + i] if is_solve else entries[at + i]
            if is_transposed:
                total = dot(entries, at, x, first, min(i, width))
                x[own] = (x[own] - total) * scale if is_solve else x[own] * scale + total
            else:
                x[own], value = x[own] * scale, -x[own] * scale if is_solve else x[own]
                add(x, first, value, entries, at, min(i, width))


@tight
def _sweep_lanes(
    firsts: np.ndarray,
    row_starts: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    entries: np.ndarray,
    x: np.ndarray,
    is_solve: bool,
    is_transposed: bool,
) -> None:
    """Row by row. `x` has `LANES` values for each variable."""
    leave_loops_plain()
    count, is_forward, nothing = starts.size - 1, is_solve == is_transposed, repeat(-0.0)
    for step in range(count):
        node = step if is_forward else count - 1 - step
        first, width, top = firsts[node], firsts[node + 1] - firsts[node], row_starts[node]
        height = row_starts[node + 1] - top
        for turn in range(height):
            i = turn if is_forward else height - 1 - turn
            at, row = starts[node] + i * width, rows[index(top + i)] * LANES
            pivot, values = entries[index(at + i)] if i < width else 1.0, load(x, row)
            scaled = plus_product(nothing, values, repeat(1 / pivot if is_solve else pivot))
            if is_transposed:
                total = nothing
                for j in range(min(i, width)):
                    entry = repeat(entries[index(at + j)])
                    total = plus_product(total, entry, load(x, (first + j) * LANES))
                scaled = plus_product(scaled, total, repeat(-1 / pivot if is_solve else 1.0))
            else:
                values = plus_product(nothing, scaled, repeat(-1.0)) if is_solve else values
                for j in range(min(i, width)):
                    own, entry = (first + j) * LANES, repeat(entries[index(at + j)])
                    store(x, own, plus_product(load(x, own), entry, values))
            store(x, row, scaled)

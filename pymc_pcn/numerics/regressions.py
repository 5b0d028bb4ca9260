"""The regression of each point on its neighbours, from their covariances, and its gradient.

With C the covariance of a point's neighbours and then itself, and C = L Lᵀ, its row of the
precision's root is u = L⁻ᵀ e, for the last unit vector e. `places` has a row for each point, which
says where each entry of C's lower triangle is among the `covariances`.
"""

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.numerics.lanes import (
    LANES,
    index,
    lane_of,
    leave_loops_plain,
    load,
    plus_product,
    product,
    repeat,
    store,
    tight,
)

LEAST_VARIANCE = 1e-13  # of a point's own: less than that, given its neighbours, is rounding


@tight
def _factor(covariances: np.ndarray, places: np.ndarray, first: int, lower: np.ndarray) -> None:
    """Of a point in each lane, with reciprocals on the diagonal. Spare lanes repeat the last."""
    leave_loops_plain()
    size, minus = len(lower), repeat(-1.0)
    for lane in range(LANES):
        own, at = index(min(first + lane, len(places) - 1)), index(0)
        for i in range(size):
            for j in range(i + 1):
                lower[i, j, lane], at = covariances[np.uint32(places[own, at])], at + index(1)
    for j in range(size):
        pivot_row = j * size * LANES
        for i in range(j, size):
            row, total = i * size * LANES, repeat(0.0)
            for k in range(j):
                total = plus_product(
                    total, load(lower, row + k * LANES), load(lower, pivot_row + k * LANES)
                )
            total = plus_product(load(lower, row + j * LANES), minus, total)
            if i > j:
                store(lower, row + j * LANES, product(total, load(lower, pivot_row + j * LANES)))
                continue
            for lane in range(LANES):
                left = lane_of(total, lane)
                is_sound = left > LEAST_VARIANCE * lower[j, j, lane]
                lower[j, j, lane] = 1 / np.sqrt(left) if is_sound else np.nan


@tight
def _solve_transposed(lower: np.ndarray, x: np.ndarray) -> None:
    leave_loops_plain()
    for i in range(len(lower) - 1, -1, -1):
        row = i * len(lower) * LANES
        own = product(load(x, i * LANES), load(lower, row + i * LANES))
        store(x, i * LANES, own)
        own = product(own, repeat(-1.0))
        for at in range(0, i * LANES, LANES):
            store(x, at, plus_product(load(x, at), load(lower, row + at), own))


def _regress(covariances: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    """Write `rows`, each of which starts with the point's own entry."""
    size = rows.shape[1]
    lower, u = np.empty((size, size, LANES)), np.empty((size, LANES))
    for first in range(0, len(rows), LANES):
        _factor(covariances, places, first, lower)
        u[:-1], u[-1] = 0.0, 1.0
        _solve_transposed(lower, u)
        for lane in range(min(LANES, len(rows) - first)):
            for j in range(size):
                rows[first + lane, j] = u[j - 1, lane]


regress = compile_cached(_regress, nogil=True)


@compile_cached
def pull_back(covariances: np.ndarray, places: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """From a gradient g in each row to that in the covariances: ``-(C⁻¹g - u (uᵀg) / 2) uᵀ``."""
    size, found = gradients.shape[1], np.zeros(covariances.size)
    lower, u, v = np.empty((size, size, LANES)), np.empty((size, LANES)), np.zeros((size, LANES))
    for first in range(0, len(gradients), LANES):
        _factor(covariances, places, first, lower)
        count = min(LANES, len(gradients) - first)
        for lane in range(count):
            for i in range(size):
                total = gradients[first + lane, (i + 1) % size]
                for j in range(i):
                    total -= lower[i, j, lane] * v[j, lane]
                v[i, lane] = total * lower[i, i, lane]
        u[:-1], u[-1] = 0.0, 1.0
        v[-1] /= 2  # it is uᵀg
        _solve_transposed(lower, u)
        _solve_transposed(lower, v)
        for lane in range(count):
            own, at = places[first + lane], 0
            for i in range(size):
                for j in range(i + 1):
                    both = v[i, lane] * u[j, lane] + (j < i) * v[j, lane] * u[i, lane]
                    found[own[at]], at = found[own[at]] - both, at + 1
    return found

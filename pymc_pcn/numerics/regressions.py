"""The regression of each point on its neighbours, from their covariances, and its gradient.

With C the covariance of a point's neighbours and then itself, and C = L Lᵀ, its row of the
precision's root is u = L⁻ᵀ e, for the last unit vector e. `places` has a row for each point, which
says where each entry of C's lower triangle is among the `covariances`.
"""

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached

LANES = 16  # points that are factored side by side, so that the loops vectorise
LEAST_VARIANCE = 1e-13  # of a point's own: less than that, given its neighbours, is rounding


def _factor(covariances: np.ndarray, places: np.ndarray, first: int, lower: np.ndarray) -> None:
    """With reciprocals on the diagonal. Lanes past the end repeat the last point."""
    size = len(lower)
    for lane in range(LANES):
        own, at = places[min(first + lane, len(places) - 1)], 0
        for i in range(size):
            for j in range(i + 1):
                lower[i, j, lane], at = covariances[np.uint32(own[at])], at + 1
    totals = np.empty(LANES)
    for i in range(size):
        for j in range(i + 1):
            for lane in range(LANES):
                totals[lane] = lower[i, j, lane]
            for k in range(j):
                for lane in range(LANES):
                    totals[lane] -= lower[i, k, lane] * lower[j, k, lane]
            if j < i:
                for lane in range(LANES):
                    lower[i, j, lane] = totals[lane] * lower[j, j, lane]
            else:
                for lane in range(LANES):
                    is_sound = totals[lane] > LEAST_VARIANCE * lower[i, i, lane]
                    lower[i, i, lane] = 1 / np.sqrt(totals[lane]) if is_sound else np.nan


def _solve_transposed(lower: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(lower) - 1, -1, -1):
        for lane in range(LANES):
            x[i, lane] *= lower[i, i, lane]
        for j in range(i):
            for lane in range(LANES):
                x[j, lane] -= lower[i, j, lane] * x[i, lane]


_factor, _solve_transposed = (
    compile_cached(function, fastmath={"contract"}) for function in (_factor, _solve_transposed)
)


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

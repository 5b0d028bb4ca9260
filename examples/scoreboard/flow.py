"""Steady flow, ``-∇·(k ∇h) = source``, by bilinear elements on the unit square."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded

# Of one square element, whose corners are (0, 0), (0, 1), (1, 0) and (1, 1).
STIFFNESS = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6


class Flow:
    """From a conductivity on n×n elements, first axis x, to the heads at `wells`.

    `boundary` gives the head at each node from its x and y, or NaN where the head is free.
    """

    def __init__(
        self, n: int, source: float, boundary: Callable[..., np.ndarray], wells: np.ndarray
    ) -> None:
        self.heads = boundary(*np.indices((n + 1, n + 1)) / n).ravel()
        self.is_free = np.isnan(self.heads)
        size, unknown = self.is_free.sum(), np.cumsum(self.is_free) - 1
        first = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).ravel()
        corners = first[:, None] + [0, 1, n + 1, n + 2]
        element, a, b = (index.ravel() for index in np.indices((n * n, 4, 4)))
        row, column, entry = corners[element, a], corners[element, b], STIFFNESS[a, b]

        inner = self.is_free[row] & self.is_free[column] & (row >= column)
        below, place = unknown[row[inner]] - unknown[column[inner]], unknown[column[inner]]
        self.width = below.max() + 1
        where = place * self.width + below, element[inner]
        self.band = sparse.csr_array((entry[inner], where), (size * self.width, n * n))
        edge = self.is_free[row] & ~self.is_free[column]
        where = unknown[row[edge]], element[edge]
        self.inflow = sparse.csr_array((-(entry * self.heads[column])[edge], where), (size, n * n))
        self.load = np.bincount(corners.ravel())[self.is_free] * source / (4 * n * n)
        hats = np.maximum(1 - np.abs(n * wells[:, :, None] - np.arange(n + 1)), 0)
        self.readers = sparse.csr_array(
            np.einsum("wi,wj->wij", hats[:, 0], hats[:, 1]).reshape(len(wells), -1)
        )

    def __call__(self, conductivity: np.ndarray) -> np.ndarray:
        k, heads = conductivity.ravel(), self.heads.copy()
        band, load = (self.band @ k).reshape(-1, self.width).T, self.load + self.inflow @ k
        heads[self.is_free] = solveh_banded(band, load, lower=True, check_finite=False)
        return self.readers @ heads

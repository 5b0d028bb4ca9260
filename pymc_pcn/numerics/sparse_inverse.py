"""The entries of a matrix's inverse on its Cholesky factor's pattern, by Takahashi's recursion."""

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.numerics.sparse_factor import Factor, inverse_of_triangle


def selected_inverse(factor: Factor) -> np.ndarray:
    """They are where `factor.pattern.locate` says."""
    return _invert(tuple(factor.pattern), factor.entries)


@compile_cached
def _invert(pattern: tuple, entries: np.ndarray) -> np.ndarray:
    """For own columns J and rows K below, with Y = L_KJ L_JJ⁻¹:

    S_KJ = -S_KK Y,    S_JJ = (L_JJ L_JJᵀ)⁻¹ - Yᵀ S_KJ.
    """
    _, firsts, row_starts, starts, rows, owners, _ = pattern
    inverse = np.empty_like(entries)
    for node in range(starts.size - 2, -1, -1):
        width = firsts[node + 1] - firsts[node]
        middle, end = starts[node] + width * width, starts[node + 1]
        below = rows[row_starts[node] + width : row_starts[node + 1]]
        known, j = np.empty((below.size, below.size)), 0
        while j < below.size:
            owner = owners[below[j]]
            depth, last, cursor = firsts[owner + 1] - firsts[owner], j, row_starts[owner]
            while last < below.size and owners[below[last]] == owner:
                last += 1
            for i in range(j, below.size):
                while rows[cursor] != below[i]:
                    cursor += 1
                at = starts[owner] + (cursor - row_starts[owner]) * depth - firsts[owner]
                for k in range(j, min(last, i + 1)):
                    known[i, k] = known[k, i] = inverse[at + below[k]]
            j = last
        triangle = inverse_of_triangle(entries, starts[node], width)
        own = triangle.T @ triangle
        if below.size:
            gain = entries[middle:end].reshape(-1, width) @ triangle
            cross = known @ gain
            own += gain.T @ cross
            for i, value in enumerate(cross.flat):
                inverse[middle + i] = -value
        for i, value in enumerate(own.flat):
            inverse[starts[node] + i] = value
    return inverse

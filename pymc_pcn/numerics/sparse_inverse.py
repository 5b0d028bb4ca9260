"""Derivatives through a sparse Cholesky factor, and so the entries of an inverse on its pattern."""

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.numerics.lanes import dot, index, leave_loops_plain, tight
from pymc_pcn.numerics.sparse_factor import Factor
from pymc_pcn.numerics.vectors import add_to

SMALL = 400  # operations, below which a loop beats a call of BLAS


def selected_inverse(factor: Factor) -> np.ndarray:
    """The gradient of log det A, after Takahashi. It is where `factor.pattern.locate` says."""
    gradient = np.zeros_like(factor.entries)
    gradient[factor.pattern.diagonal] = 2 / factor.pivots
    pull_back_factor(tuple(factor.pattern), factor.entries, gradient)
    return gradient


@compile_cached
def pull_back_factor(pattern: tuple, entries: np.ndarray, gradient: np.ndarray) -> None:
    """Turn a gradient L̄ in the factor into the symmetric G with df = tr(G dA), in place.

    For a supernode's own columns J and the rows K below, from the last to the first:

        2 G_KJ = (L̄_KJ - 2 G_KK L_KJ) L_JJ⁻¹,    L̄_JJ -= 2 G_KJᵀ L_KJ,

    and G_JJ follows as for a dense factor (Murray, 2016).
    """
    _, firsts, row_starts, starts, rows, owners, _ = pattern
    tallest, widest = (row_starts[1:] - row_starts[:-1]).max(), (firsts[1:] - firsts[:-1]).max()
    room, work, spare = np.empty(tallest**2), np.empty(tallest * widest), np.empty(widest**2)
    for node in range(starts.size - 2, -1, -1):
        width = firsts[node + 1] - firsts[node]
        start, middle, end = starts[node], starts[node] + width * width, starts[node + 1]
        below = rows[row_starts[node] + width : row_starts[node + 1]]
        _collect(firsts, row_starts, starts, rows, owners, gradient, below, room)
        if width == 1:
            _pull_back_column(entries, gradient, start, below.size, room)
            continue
        known = room[: below.size**2].reshape(below.size, below.size)
        inverse = _inverse_of_triangle(entries[start:middle].reshape(-1, width))
        lower, cross = entries[middle:end].reshape(-1, width), gradient[middle:end]
        tall, square = work[: cross.size].reshape(-1, width), spare[: width**2].reshape(-1, width)
        own = gradient[start:middle].reshape(-1, width)
        _multiply(known, lower, tall)
        for i in range(cross.size):
            work[i] = cross[i] / 2 - work[i]
        _multiply(tall, inverse, cross.reshape(-1, width))
        _multiply(cross.reshape(-1, width).T, lower, square)
        for i in range(width):
            for j in range(width):
                square[i, j] = own[i, j] - 2 * square[i, j] if j <= i else 0.0
        _multiply(entries[start:middle].reshape(-1, width).T, square, own)
        for i in range(width):
            for j in range(i + 1):
                own[i, j] = own[j, i] = own[i, j] / 2
        _multiply(own, inverse, square)
        _multiply(inverse.T, square, own)


@compile_cached
def _inverse_of_triangle(lower: np.ndarray) -> np.ndarray:
    inverse = np.zeros_like(lower)
    for i in range(len(lower)):
        reciprocal = inverse[i, i] = 1 / lower[i, i]
        for j in range(i):
            add_to(inverse[i], -lower[i, j] * reciprocal, inverse[j, : j + 1])
    return inverse


@tight
def _pull_back_column(
    entries: np.ndarray, gradient: np.ndarray, at: int, count: int, known: np.ndarray
) -> None:
    """The same for a lone one, as an independent effect has, where blocks are all overhead."""
    leave_loops_plain()
    reciprocal, own = 1 / entries[at], gradient[at]
    for i in range(count):
        pull, place = dot(entries, at + 1, known, i * count, count), index(at + 1 + i)
        gradient[place] = (gradient[place] / 2 - pull) * reciprocal
        own -= 2 * gradient[place] * entries[place]
    gradient[at] = own / 2 * reciprocal


@tight
def _collect(
    firsts: np.ndarray,
    row_starts: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    owners: np.ndarray,
    entries: np.ndarray,
    below: np.ndarray,
    known: np.ndarray,
) -> None:
    """The symmetric block of the rows and columns `below`, flat."""
    leave_loops_plain()
    j, n = 0, below.size
    while j < n:
        owner = owners[below[j]]
        first, top, end = firsts[owner], row_starts[owner], row_starts[owner + 1] - 1
        depth, last, cursor = firsts[owner + 1] - first, j, top + below[j] - first
        while last < n and below[index(last)] < first + depth:
            last += 1
        for i in range(j, n):
            row = below[index(i)]
            cursor = max(cursor, end - (rows[index(end)] - row))  # exact where the rest are a run
            while rows[index(cursor)] != row:
                cursor += 1
            at = starts[owner] + (cursor - top) * depth - first
            for k in range(j, min(last, i + 1)):
                value = entries[index(at + below[index(k)])]
                known[index(i * n + k)] = known[index(k * n + i)] = value
        j = last


@compile_cached
def _multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    if out.size * len(right) > SMALL:
        np.dot(left, right, out)
        return
    for i in range(len(out)):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(len(right)):
                total += left[i, k] * right[k, j]
            out[i, j] = total

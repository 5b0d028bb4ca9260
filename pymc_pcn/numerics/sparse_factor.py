"""The Cholesky factor of I + Bᵀ diag(h) B for a sparse B, whose pattern is analysed once.

B comes as `columns` and `values` of shape (width, n_rows), with column -1 for no entry. No
library with a permissive licence factors again on a known pattern, cheaply enough for a small one.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from pymc_pcn.numerics.compiling import compile_cached

MAX_ENTRIES = 2**27  # of the factor, and of the products that make the matrix


class Pattern(NamedTuple):
    """L by columns, each with its diagonal first, for coefficients taken in `order`."""

    order: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    places: np.ndarray  # B's columns in that order, of shape (n_rows, width)
    entry_starts: np.ndarray  # for each of them, where its entries start in `entries`
    entries: np.ndarray  # flat indices into `places`

    @property
    def n_operations(self) -> float:
        counts = np.diff(self.starts).astype(float)
        return float(counts @ counts + self.places.size * self.places.shape[1])


def analyse(columns: np.ndarray, n: int) -> Pattern | None:
    """A fill-reducing order and the factor's pattern, or None if that is too large."""
    if columns.size * len(columns) > MAX_ENTRIES:
        return None
    flat = columns.T.ravel()
    present = np.flatnonzero(flat >= 0)
    ones = np.ones(present.size), (present // len(columns), flat[present])
    basis = sparse.csc_array(ones, shape=(columns.shape[1], n))
    graph = sparse.csc_array(basis.T @ basis)
    order = _minimum_degree(graph)
    graph = sparse.csc_array(graph[order][:, order])
    starts, rows = _symbolic(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    if not rows.size:
        return None
    places = np.r_[np.argsort(order), -1][flat]
    entries = present[np.argsort(places[present], kind="stable")]
    entry_starts = np.searchsorted(places[entries], np.arange(n + 1))
    return Pattern(order, starts, rows, places.reshape(-1, len(columns)), entry_starts, entries)


def _minimum_degree(graph: sparse.csc_array) -> np.ndarray:
    # Columns such as an intercept's would come last anyway, and make the search quadratic.
    degrees = np.diff(graph.indptr)
    is_dense = degrees > max(10 * np.sqrt(len(degrees)), 16)
    thin = np.flatnonzero(~is_dense)
    if thin.size:
        rest = graph[thin][:, thin]
        rest = sparse.csc_array(rest + (rest.sum() + 1) * sparse.eye_array(thin.size))
        rest.indices, rest.indptr = rest.indices.astype(np.intc), rest.indptr.astype(np.intc)
        # SciPy offers the ordering only with a factorisation, so ask for one that drops all.
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        ilu = spilu(rest, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **options)
        thin = thin[np.argsort(ilu.perm_c)]
    return np.r_[thin, np.flatnonzero(is_dense)]


@compile_cached
def _symbolic(indptr: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row i of L is the union of paths up the elimination tree. Count those, and then list them."""
    n = indptr.size - 1
    parent, starts, rows = np.full(n, -1), np.zeros(n + 1, np.int64), np.empty(0, np.int32)
    for is_listing in (False, True):
        seen, ends, total = np.full(n, -1), starts[:n].copy(), 0
        for i in range(n):
            for place in range(indptr[i] - 1, indptr[i + 1]):
                j = i if place < indptr[i] else indices[place]
                while j <= i and seen[j] != i:
                    if is_listing:
                        rows[ends[j]] = i
                    seen[j], ends[j], total = i, ends[j] + 1, total + 1
                    if parent[j] < 0 and j < i:
                        parent[j] = i
                    j = parent[j] if j < i else i
            if total > MAX_ENTRIES:
                return starts, rows
        if not is_listing:
            starts[1:], rows = np.cumsum(ends), np.empty(total, np.int32)
    return starts, rows


@compile_cached
def factorise(pattern: Pattern, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The entries of L, column by column. They are NaN if the matrix is not definite."""
    _, starts, rows, places, entry_starts, entries = pattern
    n, width = starts.size - 1, places.shape[1]
    factor, work = np.empty(rows.size), np.zeros(n)
    # Each finished column waits, in a linked list, at the next row in which it has an entry.
    waiting, behind, cursor = np.full(n, -1), np.full(n, -1), starts[:n].copy()
    for j in range(n):
        work[j] = 1.0
        for entry in entries[entry_starts[j] : entry_starts[j + 1]]:
            i = entry // width
            own = weights[i] * values[entry - i * width, i]
            for slot in range(width):
                if places[i, slot] >= j:
                    work[places[i, slot]] += own * values[slot, i]
        k = waiting[j]
        while k >= 0:
            following, own = behind[k], factor[cursor[k]]
            for place in range(cursor[k], starts[k + 1]):
                work[rows[place]] -= own * factor[place]
            cursor[k] += 1
            if cursor[k] < starts[k + 1]:
                behind[k], waiting[rows[cursor[k]]] = waiting[rows[cursor[k]]], k
            k = following
        pivot = np.sqrt(work[j])
        for place in range(starts[j], starts[j + 1]):
            factor[place], work[rows[place]] = work[rows[place]] / pivot, 0.0
        cursor[j] += 1
        if cursor[j] < starts[j + 1]:
            behind[j], waiting[rows[cursor[j]]] = waiting[rows[cursor[j]]], j
    return factor


@compile_cached
def solve(starts: np.ndarray, rows: np.ndarray, factor: np.ndarray, x: np.ndarray) -> np.ndarray:
    """L⁻¹ x, in place."""
    for j in range(x.size):
        x[j] /= factor[starts[j]]
        for place in range(starts[j] + 1, starts[j + 1]):
            x[rows[place]] -= factor[place] * x[j]
    return x


@compile_cached
def solve_transposed(
    starts: np.ndarray, rows: np.ndarray, factor: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """L⁻ᵀ x."""
    out = np.empty(x.size)
    for j in range(x.size - 1, -1, -1):
        total = x[j]
        for place in range(starts[j] + 1, starts[j + 1]):
            total -= factor[place] * out[rows[place]]
        out[j] = total / factor[starts[j]]
    return out


@compile_cached
def times_transposed(
    starts: np.ndarray, rows: np.ndarray, factor: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Lᵀ x."""
    out = np.zeros(x.size)
    for j in range(x.size):
        for place in range(starts[j], starts[j + 1]):
            out[j] += factor[place] * x[rows[place]]
    return out

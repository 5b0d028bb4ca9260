"""Where the Cholesky factor of a sparse symmetric matrix has entries. It is found once."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.numerics.ordering import fill_reducing_order

HOPELESS = 5  # a rough order seldom has more than this many times a good one's fill
WIDEST = 96  # of a supernode: wider makes its products faster, and its own factor slower


class TooMuchFill(MemoryError):
    """The factor would have more entries than were allowed."""


class Pattern(NamedTuple):
    """L for the variables taken in `order`, by supernodes: runs of columns that share their rows.

    Each is stored as a dense block, row by row, starting with the rows of its own columns.
    """

    order: np.ndarray
    firsts: np.ndarray  # each supernode's first column,
    row_starts: np.ndarray  # where its rows start in `rows`,
    starts: np.ndarray  # and where its block starts among the entries
    rows: np.ndarray
    owners: np.ndarray  # the supernode of each column
    diagonal: np.ndarray  # the place of each variable's diagonal entry

    @property
    def n_entries(self) -> int:
        return int(self.starts[-1])

    @property
    def n_operations(self) -> float:
        widths, heights = np.diff(self.firsts), np.diff(self.row_starts).astype(float)
        return float(widths @ (heights - (widths - 1) / 2) ** 2)

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The places of these entries of the matrix, in either triangle; -1 for an index of -1."""
        ranks = np.full(self.order.size + 1, -1)
        ranks[self.order] = np.arange(self.order.size)
        return _locate(self, ranks[rows].ravel(), ranks[columns].ravel()).reshape(np.shape(rows))

    def has(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Whether each of these entries has a place. An index of -1 needs none."""
        ranks, n = np.argsort(self.order), self.order.size
        low, high = np.sort([ranks[rows], ranks[columns]], axis=0)
        keys = np.repeat(np.arange(self.starts.size - 1), np.diff(self.row_starts)) * n + self.rows
        return np.isin(self.owners[low] * n + high, keys) | (rows < 0) | (columns < 0)


def analyse(graph: sparse.sparray, most_entries: int, looks_first: bool = False) -> Pattern:
    """`graph` has an entry wherever the matrix may. Nothing of the factor's size is allocated.

    If it `looks_first`, a rough order may show the factor to be hopeless, and save a long search.
    """
    graph = sparse.csr_array(abs(graph) + abs(graph).T + sparse.eye_array(graph.shape[0]))
    may_be_hopeless = looks_first and graph.shape[0] ** 2 > 2 * HOPELESS * most_entries
    for is_rough in (True, False) if may_be_hopeless else (False,):
        order = fill_reducing_order(graph, is_rough)
        order = order[_postorder(_elimination_tree(*_indices(_lower(graph, order))))]
        lower = _lower(graph, order)
        neighbours = _indices(lower)
        parents = _elimination_tree(*neighbours)
        counts = _column_counts(*_indices(lower.tocsc()), parents)
        if counts.sum() > most_entries * (HOPELESS if is_rough else 1):
            raise TooMuchFill(
                f"its Cholesky factor would take about {counts.sum() / 2**27:,.1f} GiB"
            )
    firsts = _supernodes(parents, counts)
    widths = np.diff(firsts)
    heights = widths - 1 + counts[firsts[1:] - 1]
    row_starts, starts = np.r_[0, np.cumsum(heights)], np.r_[0, np.cumsum(heights * widths)]
    owners = np.repeat(np.arange(widths.size), widths)
    rows = _rows(*neighbours, parents, firsts, row_starts, owners)
    diagonal = np.empty_like(order)
    diagonal[order] = starts[owners] + (np.arange(order.size) - firsts[owners]) * (
        widths[owners] + 1
    )
    return Pattern(order, firsts, row_starts, starts, rows, owners, diagonal)


def dense_pattern(n: int, width: int = 32) -> Pattern:
    firsts, own = np.r_[0:n:width, n], np.arange(n)
    heights, widths, owners = n - firsts[:-1], np.diff(firsts), own // width
    row_starts, starts = np.r_[0, np.cumsum(heights)], np.r_[0, np.cumsum(heights * widths)]
    rows = np.concatenate([own[first:] for first in firsts[:-1]], dtype=np.int32)
    diagonal = starts[owners] + own % width * (widths[owners] + 1)
    return Pattern(own, firsts, row_starts, starts, rows, owners, diagonal)


def _lower(graph: sparse.csr_array, order: np.ndarray) -> sparse.csr_array:
    """A row for each variable, with its neighbours that come before it."""
    return sparse.tril(graph[order][:, order], -1, format="csr")


def _indices(matrix: sparse.sparray) -> tuple[np.ndarray, np.ndarray]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


@compile_cached
def _elimination_tree(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Liu's algorithm. A column's parent is its first row below the diagonal, or -1."""
    n = indptr.size - 1
    parents, shortcuts = np.full(n, -1), np.full(n, -1)
    for i in range(n):
        for j in indices[indptr[i] : indptr[i + 1]]:
            while 0 <= j < i:
                above, shortcuts[j] = shortcuts[j], i
                if above < 0:
                    parents[j] = i
                j = above
    return parents


@compile_cached
def _postorder(parents: np.ndarray) -> np.ndarray:
    """An order with the same fill, in which each subtree is contiguous."""
    n = parents.size
    sizes, ends, order = np.ones(n + 1, np.int64), np.full(n + 1, n), np.empty(n, np.int64)
    for j in range(n):
        sizes[parents[j]] += sizes[j]
    for j in range(n - 1, -1, -1):
        ends[j] = ends[parents[j]] - 1
        order[ends[j]] = j
        ends[parents[j]] -= sizes[j]
    return order


@compile_cached
def _column_counts(indptr: np.ndarray, indices: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """After Gilbert, Ng and Peyton, from the neighbours that come later, for a tree in postorder.

    Row i of L is a subtree. Marking +1 at its leaves, and -1 where two of its paths meet and above
    its root, makes the marks under a column add up to 1 if the row has it, and else to 0.
    """
    n = parents.size
    marks, lowest, sets = np.zeros(n + 1, np.int64), np.arange(n + 1), np.arange(n + 1)
    latest, last_leaf = np.full(n, -1), np.full(n, -1)  # of each row's neighbours so far
    for j in range(n):
        marks[j] += lowest[j] == j
        marks[parents[j]] -= 1
        for i in indices[indptr[j] : indptr[j + 1]]:
            if latest[i] < lowest[j]:
                meeting, last_leaf[i] = last_leaf[i], j
                marks[j] += 1
                if meeting >= 0:
                    while sets[meeting] != meeting:
                        sets[meeting] = sets[sets[meeting]]
                        meeting = sets[meeting]
                    marks[meeting] -= 1
            latest[i] = j
        lowest[parents[j]], sets[j] = min(lowest[parents[j]], lowest[j]), parents[j] % (n + 1)
    for j in range(n):
        marks[parents[j]] += marks[j]
    return marks[:n]


@compile_cached
def _supernodes(parents: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A column joins the last one's supernode if that stores few zeros."""
    firsts, held = [0], counts[0]
    for j in range(1, parents.size):
        width = j + 1 - firsts[-1]
        stored = width * counts[j] + width * (width - 1) // 2
        is_tight = held + counts[j] >= (0.7 if width <= 16 else 0.9) * stored
        is_parent = parents[j - 1] == j and (is_tight or counts[j - 1] > counts[j])
        # In a crossed design, many columns have all the rows of the same parent.
        is_twin = parents[j - 1] == parents[j] >= 0 and counts[j] > counts[parents[j]] and is_tight
        if width > WIDEST or not (is_parent or is_twin):
            firsts.append(j)
            held = 0
        held += counts[j]
    firsts.append(parents.size)
    return np.array(firsts)


@compile_cached
def _rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    parents: np.ndarray,
    firsts: np.ndarray,
    row_starts: np.ndarray,
    owners: np.ndarray,
) -> np.ndarray:
    rows, ends = np.empty(row_starts[-1], np.int32), row_starts[:-1].copy()
    seen = np.full(ends.size, -1)
    for i in range(parents.size):
        for place in range(indptr[i] - 1, indptr[i + 1]):
            node = owners[i if place < indptr[i] else indices[place]]
            while seen[node] != i:
                rows[ends[node]], seen[node] = i, i
                ends[node] += 1
                if node != owners[i]:
                    node = owners[parents[firsts[node + 1] - 1]]
    return rows


@compile_cached
def _locate(pattern: Pattern, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    _, firsts, row_starts, starts, rows, owners, _ = pattern
    places = np.full(first.size, -1)
    for k in range(first.size):
        j, i = min(first[k], second[k]), max(first[k], second[k])
        if j >= 0:
            node = owners[j]
            row = np.searchsorted(rows[row_starts[node] : row_starts[node + 1]], i)
            places[k] = starts[node] + row * (firsts[node + 1] - firsts[node]) + j - firsts[node]
    return places

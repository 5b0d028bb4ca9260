"""A sparse Hessian of Φ, read from a few differences of its gradient (Coleman and Moré, 1984).

The values of one *colour* are moved at once. An entry is read in the row of the value with fewer
neighbours, where the colouring leaves it alone. So an effect that meets every row costs one colour.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pymc_pcn.numerics.compiling import compile_cached

NO_PAIRS = np.empty((2, 0), np.int64)
MOST_COLOURS = 64  # each costs two gradients wherever the curvature is measured


@dataclass(eq=False)
class Coupling:
    """A Hessian's *entries* are its diagonal, and then one for each pair."""

    pairs: np.ndarray  # the rows in which they are read, and their columns
    colours: np.ndarray

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(NO_PAIRS, np.zeros(size, np.int64))

    @classmethod
    def of(cls, pairs: np.ndarray, size: int) -> Self | None:
        degrees = np.bincount(pairs.ravel(), minlength=size)
        pairs = np.where(degrees[pairs[0]] <= degrees[pairs[1]], pairs, pairs[::-1])
        if degrees[pairs[0]].sum() > MOST_COLOURS**2 * size:
            return None
        read = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (size, size))
        conflicts = read + read.T @ (read + read.T)
        colours = greedy_colours(conflicts + conflicts.T, np.argsort(-degrees, kind="stable"))
        return cls(pairs, colours) if colours.max(initial=0) < MOST_COLOURS else None

    @cached_property
    def masks(self) -> np.ndarray:
        """The values of each colour."""
        return self.colours == np.arange(self.colours.max(initial=0) + 1)[:, None]

    def measure(
        self, gradient: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean gradient and the entries, over values that are `shift` from the centre."""
        moves, (rows, columns) = self.masks * shift, self.pairs
        above, below = (np.array([gradient(centre + s * m) for m in moves]) for s in (1, -1))
        mean, rises = (above + below).sum(axis=0) / 2, (above - below) / 2
        if len(moves) > 1:
            mean -= (len(moves) - 1) * gradient(centre)
        own = rises[self.colours, np.arange(centre.size)] / shift
        return mean, np.r_[own, rises[self.colours[columns], rows] / shift[columns]]

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        indptr, indices, places = self._layout
        return sparse.csr_array((entries[places], indices, indptr), (self.colours.size,) * 2)

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        size, (rows, columns) = self.colours.size, self.pairs
        own, others = np.arange(size), size + np.arange(rows.size)
        indices = np.r_[own, rows, columns], np.r_[own, columns, rows]
        numbered = sparse.csr_array((np.r_[own, others, others] + 1, indices), (size, size))
        return numbered.indptr, numbered.indices, numbered.data - 1


def greedy_colours(conflicts: sparse.sparray, order: np.ndarray) -> np.ndarray:
    """Each node in `order` takes the least colour that none of its neighbours has."""
    graph = conflicts.tocsr()
    return _greedy(*(x.astype(np.int64) for x in (graph.indptr, graph.indices, order)))


@compile_cached
def _greedy(starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray) -> np.ndarray:
    colours, taken_by = np.full(order.size, -1), np.full(order.size + 1, -1)
    for node in order:
        for other in neighbours[starts[node] : starts[node + 1]]:
            if colours[other] >= 0:
                taken_by[colours[other]] = node
        colours[node] = 0
        while taken_by[colours[node]] == node:
            colours[node] += 1
    return colours

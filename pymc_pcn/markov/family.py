"""The interface of a sparse precision with parameters."""

import math
from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_pcn.inputs.checks import memory_limit
from pymc_pcn.maps.inverses import Inverse
from pymc_pcn.tapes.algebra import Sparse
from pymc_pcn.tapes.roots import Root
from pymc_pcn.tapes.vector import Vector

ENTRY_BYTES = 64  # measured at the peak of building and analysing, for each stored entry


def require_room(n_nodes: int, n_entries: int) -> None:
    """Refuse sparse matrices that would not fit, before they are built."""
    if (needed := ENTRY_BYTES * n_entries) > (limit := memory_limit()):
        raise MemoryError(
            f"A sparse precision of {n_nodes:,} nodes is too large: building it would take about "
            f"{needed / 2**30:,.1f} GiB, and the memory here is {limit / 2**30:,.1f} GiB. Use "
            "fewer nodes."
        )


class Family(ABC):
    """Precisions Q = RᵀR on one pattern, as a function of a vector of *weights*."""

    size: int
    n_weights: int
    n_entries: int  # about how many Q has

    @property
    @abstractmethod
    def indices(self) -> np.ndarray:
        """The rows and columns of `entries`."""

    @abstractmethod
    def entries(self, weights: Any) -> Any:
        """Values that add up to one triangle of Q, from an array or from a tape's vector."""

    @abstractmethod
    def stage(self, weights: np.ndarray, shape: tuple[int, ...]) -> Inverse:
        """From white noise to fields with this precision, which fill `shape`."""

    @abstractmethod
    def bare_root(self, weights: Vector) -> Root:
        """R on a tape, for one field."""

    @abstractmethod
    def product(self, weights: TensorVariable, x: TensorVariable) -> TensorVariable:
        """The graph of Q times the last axis of `x`."""

    @abstractmethod
    def log_determinant(self, weights: TensorVariable) -> TensorVariable:
        """The graph of Q's. It is NaN unless Q is positive definite."""

    def reordered(self, order: np.ndarray) -> "Family":
        """With the nodes taken in `order`."""
        raise NotImplementedError

    def require_memory(self) -> None:
        """Refuse a factor that would not fit, without allocating it."""
        require_room(self.size, self.n_entries)

    @cached_property
    def _roots(self) -> WeakValueDictionary[tuple, Root]:
        return WeakValueDictionary()

    def root(self, weights: Vector, own: tuple[int, ...], shape: tuple[int, ...]) -> Root:
        """`stage` on a tape. The same weights give the same object."""
        n_copies = math.prod(shape) // self.size
        if (root := self._roots.get((weights, n_copies))) is None:
            self._roots[weights, n_copies] = root = self.bare_root(weights)
            root.make_precision = partial(self._precision, weights, n_copies)
            root.log_determinant *= n_copies
        return root

    def _precision(self, weights: Vector, n_copies: int) -> Sparse:
        places, pairs = both_triangles(self.indices)
        pairs = pairs[:, None] + self.size * np.arange(n_copies)[:, None]
        values = self.entries(weights)[np.tile(places, n_copies)]
        return Sparse(values, (n_copies * self.size,) * 2, *pairs.reshape(2, -1))


def both_triangles(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's place among those of one triangle, and its row and column."""
    others = np.flatnonzero(indices[0] != indices[1])
    return np.r_[np.arange(indices.shape[1]), others], np.hstack([indices, indices[::-1, others]])

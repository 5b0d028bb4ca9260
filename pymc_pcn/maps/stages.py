"""The linear steps from which a field map is made. Each acts on the last axis of a batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

MAX_WIDTH = 128  # a map with more entries than this in one row is not treated as sparse
MAX_DENSITY = 0.1  # a product with a sparse matrix costs about ten times as much for each entry

# The column, or -1, and the value of each entry of a matrix: arrays of shape (width, n_rows).
Entries = tuple[np.ndarray, np.ndarray]


class Stage:
    is_explicit = True  # false if even one product with it is costly
    cost = 0.0  # the operations for one row, beyond its length and its matrix's entries

    def after(self, stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
        """`stages` and then this one, perhaps rearranged."""
        return (*stages, self)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def entries(self, columns: np.ndarray, values: np.ndarray) -> Entries | None:
        """Those of this stage times a sparse matrix, or None if the product is not sparse."""
        return None

    def as_sparse(self) -> Any:
        """Its matrix, if it holds that in sparse form."""
        return None


def apply_all(stages: Sequence[Stage], rows: np.ndarray) -> np.ndarray:
    for stage in stages:
        rows = stage.apply(rows)
    return rows


def adjoint_all(stages: Sequence[Stage], rows: np.ndarray) -> np.ndarray:
    for stage in reversed(stages):
        rows = stage.adjoint(rows)
    return rows


@dataclass(frozen=True, eq=False)
class Scale(Stage):
    factors: np.ndarray

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows * self.factors

    adjoint = apply

    def entries(self, columns: np.ndarray, values: np.ndarray) -> Entries:
        return columns, values * self.factors


@dataclass(frozen=True, eq=False)
class Gather(Stage):
    """Indexing, broadcasting and transposing: each output is a copy of one input."""

    index: np.ndarray
    n_inputs: int

    @cached_property
    def transpose(self) -> sparse.csr_array:
        entries = np.ones(self.index.size), (self.index, np.arange(self.index.size))
        return sparse.csr_array(entries, shape=(self.n_inputs, self.index.size))

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows.take(self.index, axis=-1)

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        if rows.ndim == 1:
            return np.bincount(self.index, rows, self.n_inputs)
        return (self.transpose @ rows.T).T

    def entries(self, columns: np.ndarray, values: np.ndarray) -> Entries:
        return self.apply(columns), self.apply(values)

    def as_sparse(self) -> Any:
        return self.transpose.T


@dataclass(frozen=True, eq=False)
class Product(Stage):
    """``x @ matrix`` for each consecutive group ``x`` of ``len(matrix)`` inputs."""

    matrix: np.ndarray

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self._multiply(rows, self.matrix)

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        return self._multiply(rows, self.matrix.T)

    @staticmethod
    def _multiply(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        if rows.shape[-1] == len(matrix):
            return rows @ matrix
        width = rows.shape[-1] // matrix.shape[0] * matrix.shape[1]
        return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:-1], width)

    def entries(self, columns: np.ndarray, values: np.ndarray) -> Entries | None:
        n_in, n_out = self.matrix.shape
        width = len(columns) * n_in
        if width > MAX_WIDTH:
            return None
        columns, values = (
            part.reshape(len(part), -1, n_in, 1).transpose(0, 2, 1, 3) for part in (columns, values)
        )
        values = values * self.matrix[:, None, :]
        return columns.repeat(n_out, axis=3).reshape(width, -1), values.reshape(width, -1)


@dataclass(frozen=True, eq=False)
class Sparse(Stage):
    """Sums, joins and sparse products: ``matrix @ x``."""

    matrix: sparse.csr_array
    _fused: list = field(default_factory=list)

    @cached_property
    def _transpose(self) -> sparse.csr_array:
        return self.matrix.T.tocsr()

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return (self.matrix @ rows.T).T

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        return (self._transpose @ rows.T).T

    def as_sparse(self) -> Any:
        return self.matrix

    def after(self, stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
        """It absorbs the last of them, which may enlarge what it sums."""
        n_kept = len(stages)
        while n_kept and isinstance(stages[n_kept - 1], Gather | Scale):
            n_kept -= 1
        return (*stages[:n_kept], self._absorbing(stages[n_kept:]))

    def _absorbing(self, stages: tuple[Any, ...]) -> Stage:
        for before, fused in self._fused:
            if before == stages:
                return fused
        matrix = self.matrix
        for last in reversed(stages):
            matrix = (
                matrix @ last.transpose.T if isinstance(last, Gather) else matrix * last.factors
            )
        self._fused[:] = [*self._fused[-7:], (stages, cheapest(matrix) if stages else self)]
        return self._fused[-1][1]

    @cached_property
    def _entries(self) -> Entries | None:
        matrix, counts = self.matrix, np.diff(self.matrix.indptr)
        if counts.max(initial=0) > MAX_WIDTH:
            return None
        index = np.full((counts.max(initial=1), counts.size), -1)
        weights, rows = np.zeros(index.shape), np.repeat(np.arange(counts.size), counts)
        places = np.arange(rows.size) - matrix.indptr[rows], rows
        index[places], weights[places] = matrix.indices, matrix.data
        return index, weights

    def entries(self, columns: np.ndarray, values: np.ndarray) -> Entries | None:
        if self._entries is None or len(columns) * len(self._entries[0]) > MAX_WIDTH:
            return None
        (index, weights), shape = self._entries, (-1, self.matrix.shape[0])
        columns = np.where(index < 0, -1, columns[:, index])
        return columns.reshape(shape), (values[:, index] * weights).reshape(shape)


def cheapest(matrix: Any) -> Stage:
    """The product with a dense or sparse `matrix`, held in whichever form is faster."""
    is_sparse = sparse.issparse(matrix)
    n_entries = matrix.nnz if is_sparse else np.count_nonzero(matrix)
    if n_entries > MAX_DENSITY * matrix.shape[0] * matrix.shape[1]:
        return Product((matrix.toarray() if is_sparse else matrix).T)
    matrix = sparse.csr_array(matrix, dtype=float)
    if np.all(np.diff(matrix.indptr) == 1) and np.all(matrix.data == 1):
        return Gather(matrix.indices.astype(np.intp), matrix.shape[1])
    return Sparse(matrix)


@dataclass(frozen=True, eq=False)
class Spectral(Stage):
    """The fast transform of a grid basis, with its field flattened."""

    transform: Any
    is_explicit = False

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self.transform.apply(rows).reshape(*rows.shape[:-1], -1)

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        return self.transform.adjoint(rows.reshape(*rows.shape[:-1], *self.transform.shape))

"""Dense and sparse matrices whose values are on a tape, and their products."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_pcn.tapes.vector import (
    Untapeable,
    Vector,
    constant,
    contract,
    node,
    scatter,
    spread,
    zeros,
)

PANEL = 40  # the least columns of a triangle that are worth a product of their own
MOST_PRODUCTS = 2**25  # in one product of sparse matrices, each of which takes three indices


class Dense(NamedTuple):
    values: Vector  # row by row or, if it `is_transposed`, column by column
    shape: tuple[int, int]
    is_transposed: bool = False

    @property
    def T(self) -> Dense:
        return Dense(self.values, self.shape[::-1], not self.is_transposed)

    @property
    def places(self) -> np.ndarray:
        """Of its entries among `values`."""
        places = np.arange(self.values.size)
        return places.reshape(self.shape, order="F" if self.is_transposed else "C")

    def by_rows(self) -> Vector:
        return self.values[self.places] if self.is_transposed else self.values

    def _in_place(self) -> Dense:
        """Without a copy that only transposes it."""
        x, flipped = self.values, Dense(self.values, self.shape, not self.is_transposed)
        if x.op != "gather" or x.args[0].size != x.size or min(self.shape) == 1:
            return self
        is_copy = np.array_equal(x.detail[0][self.places], flipped.places)
        return flipped._replace(values=x.args[0]) if is_copy else self

    def as_sparse(self, is_lower: bool = False) -> Sparse:
        rows, columns = np.nonzero(np.tri(*self.shape) if is_lower else np.ones(self.shape))
        return Sparse(self.values[self.places[rows, columns]], self.shape, rows, columns)

    def __matmul__(self, other: Matrix) -> Dense:
        if isinstance(other, Sparse):
            return (other.T @ self.T).T
        (m, k), n = self.shape, other.shape[1]
        if not m * k * n:  # BLAS refuses empty matrices
            return Dense(zeros(m * n), (m, n))
        a, b = self._in_place(), other._in_place()
        flags = a.is_transposed, b.is_transposed
        return Dense(node("matmul", [a.values, b.values], m * n, m, k, n, *flags), (m, n))


class Sparse(NamedTuple):
    """Entries in one place add up."""

    values: Vector
    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, matrix: Any) -> Sparse:
        matrix = sparse.coo_array(matrix, dtype=float)
        kept = matrix.data != 0
        places = (part[kept].astype(np.intp) for part in (matrix.row, matrix.col))
        return cls(constant(matrix.data[kept]), matrix.shape, *places)

    @classmethod
    def diagonal(cls, values: Vector) -> Sparse:
        places = np.arange(values.size) if values.data is None else np.flatnonzero(values.data)
        return cls(values[places], (values.size,) * 2, places, places)

    @classmethod
    def selection(cls, index: np.ndarray, n_columns: int) -> Sparse:
        shape = index.size, n_columns
        return cls(constant(np.ones(index.size)), shape, np.arange(index.size), index)

    @classmethod
    def identity(cls, size: int) -> Sparse:
        return cls.selection(np.arange(size), size)

    @property
    def T(self) -> Sparse:
        return Sparse(self.values, self.shape[::-1], self.columns, self.rows)

    @property
    def is_thin(self) -> bool:
        """Whether no row or column has two entries."""
        return all(np.bincount(own).max(initial=0) <= 1 for own in (self.rows, self.columns))

    def part(self, is_kept: np.ndarray) -> Sparse:
        kept = np.flatnonzero(is_kept)
        return Sparse(self.values[kept], self.shape, self.rows[kept], self.columns[kept])

    def as_sparse(self, is_lower: bool = False) -> Sparse:
        return self.part(self.rows >= self.columns) if is_lower else self

    def as_scipy(self) -> sparse.csr_array:
        """With ones for values that are not constant."""
        values = np.ones(self.rows.size) if self.values.data is None else self.values.data
        return sparse.csr_array((values, (self.rows, self.columns)), self.shape)

    def n_products(self, other: Sparse) -> int:
        return int(np.bincount(other.rows, minlength=self.shape[1])[self.columns].sum())

    def __matmul__(self, other: Any) -> Any:
        shape = self.shape[0], other.shape[1]
        if isinstance(other, Dense):
            return Dense(self._times_rows(other.by_rows(), shape[1]), shape)
        if self.n_products(other) > MOST_PRODUCTS:
            raise Untapeable("its precision is not sparse enough")
        if self.values.data is not None and other.values.data is not None:
            return Sparse.of(self.as_scipy() @ other.as_scipy())
        order, counts = np.argsort(other.rows), np.bincount(other.rows, minlength=self.shape[1])
        repeats, ends = counts[self.columns], np.cumsum(counts)[self.columns]
        left = np.repeat(np.arange(repeats.size), repeats)
        right = order[np.arange(left.size) + (ends - np.cumsum(repeats))[left]]
        keys = self.rows[left] * shape[1] + other.columns[right]
        keys, places = np.unique(keys, return_inverse=True)
        values = _summed_products(self.values, other.values, (places, left, right), keys.size)
        return Sparse(values, shape, *np.divmod(keys, shape[1]))

    def _times_rows(self, rows: Vector, width: int) -> Vector:
        triples = self.rows, np.arange(self.rows.size), self.columns
        if width == 1:
            return _summed_products(self.values, rows, triples, self.shape[0])
        if self.values.number == 1 and np.array_equal(self.rows, np.arange(self.shape[0])):
            return rows[self.columns[:, None] * width + np.arange(width)]
        return contract(self.values, rows, triples, self.shape[0] * width, width)


Matrix = Dense | Sparse


def _summed_products(a: Vector, b: Vector, triples: Sequence[np.ndarray], size: int) -> Vector:
    """In the fewest passes: a product of vectors is much faster than one of indexed values."""
    places, left, right = triples
    if a.number is None and b.number is None and places.size > size:
        return contract(a, b, triples, size)
    return scatter(size, [(spread(a[left] * b[right], places.size), places)])


def lower_part(square: Matrix) -> Sparse:
    """Of a product AᵀB, little else is computed."""
    x = square.values
    if isinstance(square, Dense) and x.op == "matmul" and not square.is_transposed:
        m, _, n, *flags = x.detail
        if (m, n) == square.shape and m == n >= 2 * PANEL and flags == [True, False]:
            square = square._replace(values=node("lower_matmul", x.args, x.size, *x.detail))
    return square.as_sparse(is_lower=True)


def times(matrix: Matrix, x: Vector) -> Vector:
    return (matrix @ Dense(x, (x.size, 1))).values


def dot(x: Vector, y: Vector) -> Vector:
    return times(Dense(x, (1, x.size)), y)


def cholesky(matrix: Dense) -> Dense:
    """From the lower triangle. It is NaN unless the matrix is positive definite."""
    n = matrix.shape[0]
    return Dense(node("cholesky", [matrix.by_rows()], n * n, n), (n, n))


def solve(lower: Dense, right: Dense, is_transposed: bool = False) -> Dense:
    """With a lower triangular matrix, or its transpose."""
    n, count = right.shape
    values = node("solve", [lower.by_rows(), right.by_rows()], n * count, n, count, is_transposed)
    return Dense(values, right.shape)


def diagonal_of(matrix: Dense) -> Vector:
    return matrix.values[:: matrix.shape[0] + 1]

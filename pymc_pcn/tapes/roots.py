"""Square roots R of a precision RᵀR, on a tape. Each acts on every run of n values of a vector."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_pcn.numerics.sparse_pattern import Pattern, TooMuchFill, analyse
from pymc_pcn.tapes.algebra import Dense, Sparse, cholesky, diagonal_of, solve
from pymc_pcn.tapes.encoding import dense_costs, sparse_costs
from pymc_pcn.tapes.vector import (
    Untapeable,
    Vector,
    constant,
    joined,
    node,
    scatter,
    total,
    unary,
    zeros,
)

MOST_ENTRIES = 2**27


class Root(ABC):
    log_determinant: Vector  # of R
    matrix: Sparse | None = None  # R, if it is sparse
    make_precision: Callable[[], Sparse]  # or else RᵀR, if it is a prior's

    @cached_property
    def precision(self) -> Sparse:
        return self.make_precision()

    @abstractmethod
    def solve(self, x: Vector, is_transposed: bool = False) -> Vector: ...

    @abstractmethod
    def times(self, x: Vector) -> Vector: ...

    def field(self, noise: Vector) -> Vector:
        """R⁻¹ times it, marked so that a reference can find the Markov field."""
        return node("solved", [self.solve(noise), noise], noise.size, self)


class SparseRoot(Root):
    def __init__(self, pattern: Pattern, entries: Vector) -> None:
        self._pattern, self._factor = pattern, node("factorise", [entries], entries.size, pattern)
        self.log_determinant = total(unary("log", self._factor[pattern.diagonal]))

    def solve(self, x: Vector, is_transposed: bool = False) -> Vector:
        return node("sweep", [self._factor, x], x.size, self._pattern, True, is_transposed)

    def times(self, x: Vector) -> Vector:
        return node("sweep", [self._factor, x], x.size, self._pattern, False, False)


class DenseRoot(Root):
    def __init__(self, matrix: Dense) -> None:
        self.lower = cholesky(matrix)
        self.log_determinant = total(unary("log", diagonal_of(self.lower)))

    def _rows(self, x: Vector) -> Dense:
        return Dense(x, (x.size // self.lower.shape[0], self.lower.shape[0]))

    def solve(self, x: Vector, is_transposed: bool = False) -> Vector:
        return solve(self.lower, self._rows(x).T, not is_transposed).T.by_rows()

    def times(self, x: Vector) -> Vector:
        return (self._rows(x) @ self.lower).values


class Recursion(Root):
    """``y = x + lags @ y``, for `lags` below the diagonal."""

    def __init__(self, lags: Sparse) -> None:
        self.lags, self.log_determinant = lags, zeros(1)
        own, order = np.arange(lags.shape[0]), np.argsort(lags.rows, kind="stable")
        values = joined([constant(np.ones(own.size)), -lags.values])
        self.matrix = Sparse(values, lags.shape, np.r_[own, lags.rows], np.r_[own, lags.columns])
        self._triples = np.array([lags.rows[order], order, lags.columns[order]])

    def solve(self, x: Vector, is_transposed: bool = False) -> Vector:
        triples = self._triples[::-1, ::-1] if is_transposed else self._triples
        if not triples.size:
            return x
        return node("recur", [self.lags.values, x], x.size, triples, self.lags.shape[0])

    def times(self, x: Vector) -> Vector:
        assert self.matrix is not None
        return (self.matrix @ Dense(x, (x.size, 1))).values


def root_of(parts: Sequence[Sparse], n: int) -> Root:
    """Of the symmetric matrix of which `parts` add up to one triangle."""
    ends = [(np.maximum(x.rows, x.columns), np.minimum(x.rows, x.columns)) for x in parts]
    rows, columns = np.concatenate(ends, axis=1)
    graph = sparse.csr_array((np.ones(rows.size), (rows, columns)), (n, n))
    values = [part.values for part in parts]
    try:
        pattern = analyse(graph, MOST_ENTRIES) if graph.nnz < n * n / 4 else None
    except TooMuchFill as error:
        raise Untapeable(str(error)) from error
    if pattern is None or sum(dense_costs(n)) < sum(sparse_costs(pattern)):
        places = [rows * n + columns for rows, columns in ends]
        return DenseRoot(Dense(scatter(n * n, zip(values, places, strict=True)), (n, n)))
    places = [pattern.locate(*own) for own in ends]
    return SparseRoot(pattern, scatter(pattern.n_entries, zip(values, places, strict=True)))

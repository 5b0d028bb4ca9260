"""Stages that solve a sparse system. They are dense, but the field that they give is Markov."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from pymc_pcn.maps.stages import Sparse, Stage
from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.numerics.row_factor import sweep
from pymc_pcn.numerics.sparse_factor import Factor


class Inverse(Stage, ABC):
    """R⁻¹, for a square R with a sparse RᵀR."""

    log_determinant = 0.0  # of R
    takes_weights = True  # whether `precision` takes one for each input

    @abstractmethod
    def run(self, rows: np.ndarray, is_solve: bool, is_transposed: bool) -> np.ndarray:
        """R, its inverse, or the transpose of either, times each row."""

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self.run(rows, True, False)

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        return self.run(rows, True, True)

    def undo(self, rows: np.ndarray) -> np.ndarray:
        return self.run(rows, False, False)

    def undo_adjoint(self, rows: np.ndarray) -> np.ndarray:
        return self.run(rows, False, True)

    @property
    @abstractmethod
    def indices(self) -> np.ndarray:
        """The rows and columns of the entries of `precision`, with -1 for none."""

    @abstractmethod
    def precision(self, weights: np.ndarray | float) -> np.ndarray:
        """Entries that add up to one triangle of ``Rᵀ diag(weights) R``."""


class StoredInverse(Inverse):
    """For `n_copies` independent fields, whose precision a `markov.family.Family` gives."""

    takes_weights = False

    def __init__(self, family: Any, weights: np.ndarray, n_copies: int) -> None:
        self.family, self.weights, self.n_copies = family, weights, n_copies

    @property
    def indices(self) -> np.ndarray:
        if self.n_copies == 1:
            return self.family.indices
        shifts = self.family.size * np.arange(self.n_copies)
        return (self.family.indices[:, None] + shifts[:, None]).reshape(2, -1)

    def precision(self, weights: np.ndarray | float) -> np.ndarray:
        return np.tile(weights * self.family.entries(self.weights), self.n_copies)


class FactorInverse(StoredInverse):
    def __init__(self, family: Any, weights: np.ndarray, n_copies: int, factor: Factor) -> None:
        super().__init__(family, weights, n_copies)
        self.factor, self.log_determinant = factor, n_copies * factor.log_determinant
        self.cost = 20.0 * n_copies * factor.entries.size

    def run(self, rows: np.ndarray, is_solve: bool, is_transposed: bool) -> np.ndarray:
        return self.factor.run(rows, is_solve, is_transposed)


class TriangularInverse(StoredInverse):
    """`nodes` and the weights give R row by row, as `markov/triangular.py` says."""

    def __init__(self, family: Any, weights: np.ndarray, n_copies: int, nodes: np.ndarray) -> None:
        super().__init__(family, weights, n_copies)
        self.nodes, self.table = nodes, np.array(weights[: nodes.size]).reshape(nodes.shape)
        pivots = self.table[:, 0]
        if not 0 < pivots.min() <= pivots.max() < np.inf:
            raise np.linalg.LinAlgError("the precision is not positive definite")
        self.log_determinant = n_copies * float(np.log(pivots).sum())
        self.cost = 20.0 * n_copies * nodes.size

    def run(self, rows: np.ndarray, is_solve: bool, is_transposed: bool) -> np.ndarray:
        out = np.array(rows, dtype=float, order="C")
        sweep(self.nodes, self.table, out.reshape(-1, len(self.nodes)), is_solve, is_transposed)
        return out


class Recursion(Inverse):
    """``y[t] = x[t] + Σ lags[j, t] y[t - 1 - j]``, along the middle one of three axes."""

    def __init__(self, shape: tuple[int, int, int], lags: np.ndarray) -> None:
        """`lags` broadcasts to ``(order, *shape)``."""
        self.shape, self.order = shape, len(lags)
        band = np.ones((self.order + 1, *shape))  # the rows of R, from the diagonal back
        band[1:] = -lags
        for lag in range(1, self.order + 1):
            band[lag, :, :lag] = 0
        self._band = band.reshape(self.order + 1, -1)

    def run(self, rows: np.ndarray, is_solve: bool, is_transposed: bool) -> np.ndarray:
        out = np.array(rows, dtype=float, order="C")
        size = self._band.shape[1]
        _sweep(self._band, self.shape[2], out.reshape(-1, size), is_solve, is_transposed)
        return out

    @property
    def indices(self) -> np.ndarray:
        return _band_indices(self.shape, self.order)

    @cached_property
    def _products(self) -> np.ndarray:
        band = self._band
        return np.concatenate([band[lag] * band[: lag + 1] for lag in range(len(band))])

    def precision(self, weights: np.ndarray | float) -> np.ndarray:
        return (self._products * weights).ravel()


@lru_cache(8)
def _band_indices(shape: tuple[int, int, int], order: int) -> np.ndarray:
    columns, places = np.full((order + 1, *shape), -1), np.arange(math.prod(shape)).reshape(shape)
    for lag in range(min(order + 1, shape[1])):
        columns[lag, :, lag:] = places[:, : shape[1] - lag]
    return np.array([columns[lags].ravel() for lags in np.tril_indices(order + 1)])


@compile_cached
def _sweep(
    band: np.ndarray, stride: int, rows: np.ndarray, is_solve: bool, is_transposed: bool
) -> None:
    size, sign = rows.shape[1], -1.0 if is_solve else 1.0
    for row in rows:
        for turn in range(size):
            i = turn if is_solve != is_transposed else size - 1 - turn
            for lag in range(1, len(band)):
                if band[lag, i] != 0:
                    if is_transposed:
                        row[i - lag * stride] += sign * band[lag, i] * row[i]
                    else:
                        row[i] += sign * band[lag, i] * row[i - lag * stride]


@dataclass(frozen=True)
class Cumulative(Stage):
    """Running sums along the middle axis of a three-axis `shape`. `after` makes it a recursion."""

    shape: tuple[int, int, int]

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(-1, *self.shape).cumsum(axis=2).reshape(rows.shape)

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        return _sums(self.shape, 1).adjoint(rows)

    def after(self, stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
        """Sums of sums are one stage, and leading zeros can as well be added afterwards."""
        last = stages[-1] if stages else None
        if isinstance(last, _Sums) and last.shape == self.shape:
            return (*stages[:-1], _sums(self.shape, last.order + 1))
        if isinstance(last, Sparse) and (shape := _unpadded(last, self.shape)):
            return (*Cumulative(shape).after(stages[:-1]), last)
        return (*stages, _sums(self.shape, 1))


class _Sums(Recursion):
    pass


@lru_cache(64)
def _sums(shape: tuple[int, int, int], order: int) -> _Sums:
    lags = [-((-1) ** lag) * math.comb(order, lag) for lag in range(1, order + 1)]
    return _Sums(shape, np.reshape(lags, (-1, 1, 1, 1)))


@lru_cache(64)
def _unpadded(stage: Sparse, shape: tuple[int, int, int]) -> tuple[int, int, int] | None:
    """The shape of the stage's inputs, if all it does is to put zeros before each series."""
    before, length, after = shape
    kept, left_over = divmod(stage.matrix.shape[1], before * after)
    if left_over or kept > length:
        return None
    padding = sparse.kron(sparse.eye_array(length, kept, k=kept - length), sparse.eye_array(after))
    padding = sparse.kron(sparse.eye_array(before), padding, format="csr")
    return None if (padding != stage.matrix).nnz else (before, kept, after)

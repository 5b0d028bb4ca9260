"""Weighted sums of fixed sparse matrices, such as a precision with unknown parameters."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_pcn.inputs.checks import memory_limit
from pymc_pcn.maps.inverses import FactorInverse
from pymc_pcn.markov.family import Family
from pymc_pcn.numerics.sparse_factor import Factor
from pymc_pcn.numerics.sparse_inverse import selected_inverse
from pymc_pcn.numerics.sparse_pattern import Pattern, TooMuchFill, analyse
from pymc_pcn.symbolic.linear_map import times
from pymc_pcn.symbolic.numpy_op import NumPyOp
from pymc_pcn.tapes.roots import Root, SparseRoot
from pymc_pcn.tapes.vector import Vector, scatter, zeros

FACTORS_HELD = 6  # the prior's and the reference's, at the chain, at a proposal, and being made


class Pencil(Family):
    """``Σ weights[j] * matrices[j]``, for symmetric matrices."""

    def __init__(self, matrices: Sequence[sparse.sparray]) -> None:
        self.matrices = [sparse.csr_array(matrix, dtype=float) for matrix in matrices]
        self.size = self.matrices[0].shape[0]
        self._latest: tuple[bytes, Factor] | None = None
        self.n_weights, self.n_entries = len(matrices), sum(int(x.nnz) for x in self.matrices)

    def __reduce__(self) -> tuple:
        return Pencil, (self.matrices,)

    @property
    def indices(self) -> np.ndarray:
        return self._lower[0]

    @cached_property
    def _lower(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the lower triangle's entries, and each matrix's values there."""
        union = sparse.tril(sum(map(abs, self.matrices)) + sparse.eye_array(self.size))
        indices = np.array([union.row, union.col], np.int64)
        return indices, np.array([matrix[union.row, union.col] for matrix in self.matrices])

    @cached_property
    def _layout(self) -> tuple[Pattern, np.ndarray]:
        indices, limit = self._lower[0], memory_limit()
        graph = sparse.csr_array((np.ones(indices.shape[1]), tuple(indices)), (self.size,) * 2)
        try:
            pattern = analyse(graph, limit // (8 * FACTORS_HELD), looks_first=True)
        except TooMuchFill as error:
            raise MemoryError(
                f"A sparse precision of {self.size:,} nodes is too large: {error}, sampling "
                f"holds {FACTORS_HELD} of them, and the memory here is {limit / 2**30:,.1f} GiB. "
                "Use fewer nodes or fewer links between distant ones or, on a grid, a DNABasis."
            ) from None
        return pattern, pattern.locate(*indices)

    def reordered(self, order: np.ndarray) -> "Pencil":
        return Pencil([matrix[order][:, order] for matrix in self.matrices])

    def require_memory(self) -> None:
        _ = self._layout

    def factor(self, weights: np.ndarray) -> Factor:
        """It raises LinAlgError if the sum is not positive definite."""
        latest, key = self._latest, weights.tobytes()
        if latest is None or latest[0] != key:
            self._latest = latest = key, self.shifted_factor(weights)
        return latest[1]

    def shifted_factor(self, weights: np.ndarray, shifts: np.ndarray | None = None) -> Factor:
        """With `shifts` added to the diagonal. It is not kept."""
        pattern, places = self._layout
        entries = np.zeros(pattern.n_entries)
        entries[places] = weights @ self._lower[1]
        if shifts is not None:
            entries[pattern.diagonal] += shifts
        return Factor(pattern, entries)

    def stage(self, weights: np.ndarray, shape: tuple[int, ...]) -> FactorInverse:
        return FactorInverse(
            self, weights, math.prod(shape) // self.size, self._square_root(weights)
        )

    def _square_root(self, weights: np.ndarray) -> Factor:
        return self.factor(weights)

    def entries(self, weights: Any) -> Any:
        values = self._lower[1]
        if isinstance(weights, np.ndarray):
            return weights @ values
        return sum((weights[k : k + 1] * row for k, row in enumerate(values)), zeros(1))

    def bare_root(self, weights: Vector) -> Root:
        pattern, places = self._layout
        return SparseRoot(pattern, scatter(pattern.n_entries, [(self.entries(weights), places)]))

    def product(self, weights: TensorVariable, x: TensorVariable) -> TensorVariable:
        products = times(sparse.vstack(self.matrices), x)
        return weights @ products.reshape((*x.shape[:-1], self.n_weights, self.size))

    def log_determinant(self, weights: TensorVariable) -> TensorVariable:
        if self.n_weights == 1:
            with suppress(np.linalg.LinAlgError):
                return self.log_volume(np.ones(1)) + self.size * pt.log(weights[0])
        return LogDeterminant(self)(weights)

    def log_volume(self, weights: np.ndarray) -> float:
        """The log-determinant, as a number."""
        return 2 * self._square_root(weights).log_determinant

    def variances(self, weights: np.ndarray) -> np.ndarray:
        factor = self.factor(weights)
        return selected_inverse(factor)[factor.pattern.diagonal]

    def traces(self, weights: np.ndarray) -> np.ndarray:
        """The gradient of the log-determinant."""
        (rows, columns), values = self._lower
        inverse = selected_inverse(self.factor(weights))[self._layout[1]]
        return values @ (inverse * (1 + (rows != columns)))


class LogDeterminant(NumPyOp):
    """Of a pencil at some weights, or its gradient. NaN unless the sum is positive definite."""

    __props__ = ("pencil", "is_gradient")

    def __init__(self, pencil: Pencil, is_gradient: bool = False) -> None:
        self.pencil, self.is_gradient = pencil, is_gradient

    def compute(self, x: np.ndarray) -> np.ndarray:
        if x.ndim > 1:
            return np.array([self.compute(row) for row in x])
        try:
            return np.asarray(
                (self.pencil.traces if self.is_gradient else self.pencil.log_volume)(x)
            )
        except np.linalg.LinAlgError:
            return np.full(self.output_shape(x.shape), np.nan)

    def output_shape(self, shape: tuple) -> tuple:
        return shape if self.is_gradient else shape[:-1]

    def vjp(self, x: TensorVariable, cotangent: TensorVariable) -> TensorVariable:
        if self.is_gradient:
            raise NotImplementedError("a sparse log-determinant has no second derivative")
        return cotangent[..., None] * LogDeterminant(self.pencil, True)(x)

    def __str__(self) -> str:
        return "SparseLogDeterminant" + "Gradient" * self.is_gradient

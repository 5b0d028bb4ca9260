"""Weighted sums of fixed sparse matrices, such as a precision with unknown parameters."""

from collections.abc import Sequence
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_pcn.inputs.checks import memory_limit
from pymc_pcn.maps.inverses import FactorInverse
from pymc_pcn.numerics.sparse_factor import Factor
from pymc_pcn.numerics.sparse_inverse import selected_inverse
from pymc_pcn.numerics.sparse_pattern import Pattern, TooMuchFill, analyse
from pymc_pcn.symbolic.numpy_op import NumPyOp
from pymc_pcn.tapes.algebra import Sparse
from pymc_pcn.tapes.roots import Root, SparseRoot
from pymc_pcn.tapes.vector import Vector, scatter, zeros

FACTORS_HELD = 6  # the prior's and the reference's, at the chain, at a proposal, and being made
ENTRY_BYTES = 64  # measured at the peak of building and analysing, for each stored entry


def require_room(n_nodes: int, n_entries: int) -> None:
    """Refuse sparse matrices that would not fit, before they are built."""
    if (needed := ENTRY_BYTES * n_entries) > (limit := memory_limit()):
        raise MemoryError(
            f"A sparse precision of {n_nodes:,} nodes is too large: building it would take about "
            f"{needed / 2**30:,.1f} GiB, and the memory here is {limit / 2**30:,.1f} GiB. Use "
            "fewer nodes."
        )


class Pencil:
    """``Σ weights[j] * matrices[j]``, for symmetric matrices."""

    def __init__(self, matrices: Sequence[sparse.sparray]) -> None:
        self.matrices = [sparse.csr_array(matrix, dtype=float) for matrix in matrices]
        self.size = self.matrices[0].shape[0]
        self._latest: tuple[bytes, Factor] | None = None
        self._roots: WeakValueDictionary[tuple, Root] = WeakValueDictionary()

    def __reduce__(self) -> tuple:
        return Pencil, (self.matrices,)

    @property
    def n_entries(self) -> int:
        return sum(int(matrix.nnz) for matrix in self.matrices)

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
        """Refuse a factor that would not fit, without allocating it."""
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
        """From white noise to fields with this precision, which fill `shape`."""
        (indices, values), n_copies = self._lower, int(np.prod(shape)) // self.size
        return FactorInverse(self.factor(weights), indices, weights @ values, n_copies)

    def root(self, weights: Vector, own: tuple[int, ...], shape: tuple[int, ...]) -> Root:
        """`stage` on a tape. The same weights give the same object."""
        n_copies = int(np.prod(shape)) // self.size
        if (root := self._roots.get((weights, n_copies))) is None:
            self._roots[weights, n_copies] = root = self._root(weights)
            rows, columns = self._lower[0]
            own_places, others = np.arange(rows.size), np.flatnonzero(rows != columns)
            values = self._entries(weights)[np.tile(np.r_[own_places, others], n_copies)]
            pairs = np.array([np.r_[rows, columns[others]], np.r_[columns, rows[others]]])
            pairs = pairs[:, None] + self.size * np.arange(n_copies)[:, None]
            root.precision = Sparse(values, (n_copies * self.size,) * 2, *pairs.reshape(2, -1))
            root.log_determinant *= n_copies
        return root

    def _entries(self, weights: Vector) -> Vector:
        values = self._lower[1]
        return sum((weights[k : k + 1] * row for k, row in enumerate(values)), zeros(1))

    def _root(self, weights: Vector) -> Root:
        pattern, places = self._layout
        return SparseRoot(pattern, scatter(pattern.n_entries, [(self._entries(weights), places)]))

    def log_determinant(self, weights: np.ndarray) -> float:
        return 2 * self.factor(weights).log_determinant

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
                (self.pencil.traces if self.is_gradient else self.pencil.log_determinant)(x)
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

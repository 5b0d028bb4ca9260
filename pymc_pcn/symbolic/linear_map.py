"""A matrix-free linear map as a PyTensor Op."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_pcn.maps.stages import Sparse
from pymc_pcn.symbolic.numpy_op import NumPyOp


class Transform(Protocol):
    """A fixed, picklable linear map in float64. Both methods return new arrays."""

    shape: tuple[int, ...]
    n_modes: int

    def apply(self, coeffs: np.ndarray) -> np.ndarray:
        """Map ``(..., n_modes)`` to ``(..., *shape)``."""

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        """Map ``(..., *shape)`` to ``(..., n_modes)``."""


class LinearMap(NumPyOp):
    """Apply `transform` in a graph, or its adjoint if `transposed`."""

    __props__ = ("transform", "transposed")

    def __init__(self, transform: Transform, transposed: bool = False) -> None:
        self.transform = transform
        self.transposed = transposed

    def compute(self, x: np.ndarray) -> np.ndarray:
        return self.transform.adjoint(x) if self.transposed else self.transform.apply(x)

    def output_shape(self, shape: tuple) -> tuple:
        source: tuple[int, ...] = (self.transform.n_modes,)
        target = tuple(self.transform.shape)
        if self.transposed:
            source, target = target, source
        core = shape[-len(source) :]
        if len(core) < len(source) or any(
            isinstance(found, int) and found != n for found, n in zip(core, source, strict=True)
        ):
            raise ValueError(f"{self} needs an input whose shape ends in {source}, not {shape}.")
        return (*shape[: -len(source)], *target)

    def vjp(self, x: TensorVariable, cotangent: TensorVariable) -> TensorVariable:
        return LinearMap(self.transform, not self.transposed)(cotangent)

    def pushforward(self, inputs: Sequence, outputs: Sequence, tangents: Sequence) -> list:
        return [self(tangents[0])]

    def __str__(self) -> str:
        return f"LinearMap{{{type(self.transform).__name__}{'.T' if self.transposed else ''}}}"


class ScaledTransform:
    """With fixed scales inside. As a constant of a graph, Numba needs 30 times their memory."""

    def __init__(self, inner: Transform, scales: np.ndarray) -> None:
        self.inner, self.scales = inner, scales
        self.shape, self.n_modes = inner.shape, inner.n_modes

    def apply(self, coeffs: np.ndarray) -> np.ndarray:
        return self.inner.apply(self.scales * coeffs)

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        return self.scales * self.inner.adjoint(field)


class SparseTransform:
    def __init__(self, matrix: sparse.sparray) -> None:
        self.stage = Sparse(sparse.csr_array(matrix, dtype=float))
        self.stage.matrix.eliminate_zeros()
        self.shape: tuple[int, ...] = matrix.shape[:1]
        self.n_modes: int = matrix.shape[1]

    # Equal matrices make equal Ops, so that two graphs of one constrained field can be merged.
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SparseTransform) or hash(self) != hash(other):
            return False
        return self is other or not (self.stage.matrix != other.stage.matrix).nnz

    def __hash__(self) -> int:
        return hash((self.stage.matrix.shape, self.stage.matrix.nnz))

    def apply(self, coeffs: np.ndarray) -> np.ndarray:
        return self.stage.apply(coeffs.reshape(-1, self.n_modes)).reshape(*coeffs.shape[:-1], -1)

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        return self.stage.adjoint(field.reshape(-1, *self.shape)).reshape(*field.shape[:-1], -1)


def times(matrix: sparse.sparray, x: TensorVariable) -> TensorVariable:
    """A fixed sparse matrix times the last axis of `x`."""
    return LinearMap(SparseTransform(matrix))(x)

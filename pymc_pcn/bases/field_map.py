"""The affine map from a block's coefficients to the values that its potential reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse


class Stage(Protocol):
    """A linear map that acts on the last axis of a batch."""

    def apply(self, rows: np.ndarray) -> np.ndarray: ...

    def adjoint(self, rows: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Scale:
    factors: np.ndarray

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows * self.factors

    adjoint = apply


@dataclass(frozen=True, eq=False)
class Gather:
    """Indexing, broadcasting and transposing: each output is a copy of one input."""

    index: np.ndarray
    n_inputs: int

    @cached_property
    def _scatter(self) -> sparse.csr_array:
        entries = np.ones(self.index.size), (self.index, np.arange(self.index.size))
        return sparse.csr_array(entries, shape=(self.n_inputs, self.index.size))

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows[..., self.index]

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        return (self._scatter @ rows.T).T


@dataclass(frozen=True, eq=False)
class Product:
    """``x @ matrix`` for each consecutive group ``x`` of ``len(matrix)`` inputs."""

    matrix: np.ndarray

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self._multiply(rows, self.matrix)

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        return self._multiply(rows, self.matrix.T)

    @staticmethod
    def _multiply(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        width = rows.shape[-1] // matrix.shape[0] * matrix.shape[1]
        return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:-1], width)


@dataclass(frozen=True, eq=False)
class Spectral:
    """The fast transform of a grid basis, with its field flattened."""

    transform: Any

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self.transform.apply(rows).reshape(*rows.shape[:-1], -1)

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        return self.transform.adjoint(rows.reshape(*rows.shape[:-1], *self.transform.shape))


@dataclass(frozen=True, eq=False)
class Term:
    """One summand: ``field[outputs] += stages(scale * coeffs[inputs])``."""

    inputs: slice
    scale: np.ndarray | float = 1.0
    stages: tuple[Stage, ...] = ()
    outputs: slice | None = None

    def then(self, stage: Stage) -> Term:
        # Scalings move to the front where they can, so that a hyperparameter which only
        # rescales modes leaves the costly stages, and what is cached about them, as they are.
        if isinstance(stage, Scale) and (stage.factors.size == 1 or not self.stages):
            return replace(self, scale=self.scale * stage.factors)
        return replace(self, stages=(*self.stages, stage))

    def push(self, coeffs: np.ndarray) -> np.ndarray:
        rows = coeffs[..., self.inputs] * self.scale
        for stage in self.stages:
            rows = stage.apply(rows)
        return rows

    def pull_unscaled(self, fields: np.ndarray) -> np.ndarray:
        rows = fields[..., self.outputs]
        for stage in reversed(self.stages):
            rows = stage.adjoint(rows)
        return rows

    def has(self, kind: type) -> bool:
        return any(isinstance(stage, kind) for stage in self.stages)


class FieldMap:
    """``field = offset + B @ coeffs``, for one vector or for a batch of rows."""

    def __init__(self, terms: Sequence[Term], n_modes: int, offset: np.ndarray) -> None:
        self.terms = tuple(terms)
        self.n_modes = n_modes
        self.offset = offset
        self.size = offset.size
        self._images: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def from_matrix(cls, matrix: np.ndarray, offset: np.ndarray) -> FieldMap:
        """The map whose modes are the columns of ``matrix``."""
        size, n_modes = matrix.shape
        term = Term(slice(0, n_modes), 1.0, (Product(matrix.T),), slice(0, size))
        return cls([term], n_modes, offset)

    def __call__(self, coeffs: np.ndarray) -> np.ndarray:
        return self.offset + self.apply(coeffs)

    def apply(self, coeffs: np.ndarray) -> np.ndarray:
        if len(self.terms) == 1 and coeffs.size:
            return np.ascontiguousarray(self.terms[0].push(coeffs))
        fields = np.zeros((*coeffs.shape[:-1], self.size))
        for term in self.terms if coeffs.size else ():
            fields[..., term.outputs] += term.push(coeffs)
        return fields

    def adjoint(self, fields: np.ndarray, cache: dict | None = None) -> np.ndarray:
        """``Bᵀ @ field`` for each row. Reuse one ``cache`` for one batch under several maps."""
        coeffs = np.zeros((*fields.shape[:-1], self.n_modes))
        cache = {} if cache is None else cache
        for position, term in enumerate(self.terms if fields.size else ()):
            if position not in cache or cache[position][0] != term.stages:
                cache[position] = term.stages, term.pull_unscaled(fields)
            coeffs[..., term.inputs] += cache[position][1] * term.scale
        return coeffs

    @cached_property
    def is_dense(self) -> bool:
        """Whether forming the matrix costs about as much memory as the map holds already."""
        stages = [stage for term in self.terms for stage in term.stages]
        held = sum(stage.matrix.size for stage in stages if isinstance(stage, Product))
        return self.n_modes * self.size <= max(2**16, 4 * held)

    @cached_property
    def _matrix(self) -> np.ndarray:
        if self.n_modes <= self.size:
            return self.apply(np.eye(self.n_modes))
        return np.ascontiguousarray(self.adjoint(np.eye(self.size)).T)

    def images(self, directions: np.ndarray | None = None) -> np.ndarray:
        """The field of each row of ``directions``; by default, of each mode."""
        if directions is None:
            return self._matrix
        if self._images is None or self._images[0] is not directions:
            self._images = directions, self.apply(directions)
        return self._images[1]

    def mode_variances(self) -> np.ndarray:
        """The squared norm of each mode's field: exact if dense, and estimated if not."""
        if self.is_dense:
            return np.einsum("ij,ij->i", self._matrix, self._matrix)
        variances = np.zeros(self.n_modes)
        for term in self.terms:
            spectral = term.has(Spectral)
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (2 if spectral else 32, self.size))
            norms = np.mean(term.pull_unscaled(signs) ** 2, axis=0)
            # The columns of a fast transform have about equal norms, so they share one estimate.
            variances[term.inputs] += np.square(term.scale) * (norms.mean() if spectral else norms)
        return variances

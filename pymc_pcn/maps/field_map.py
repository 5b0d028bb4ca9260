"""The affine map from a block's coefficients to the values that its potential reads."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_pcn.maps.border import border_of, terms_on
from pymc_pcn.maps.design import Design, design_of
from pymc_pcn.maps.inverses import Inverse
from pymc_pcn.maps.stages import Product, Spectral
from pymc_pcn.maps.terms import Term


class Parts(NamedTuple):
    """Each has the whole offset."""

    effects: FieldMap
    border: FieldMap
    effect_modes: np.ndarray  # their places in the whole map
    border_modes: np.ndarray

    def joined(self, effects: np.ndarray, border: np.ndarray) -> np.ndarray:
        coeffs = np.empty((*effects.shape[:-1], effects.shape[-1] + border.shape[-1]))
        coeffs[..., self.effect_modes], coeffs[..., self.border_modes] = effects, border
        return coeffs

    def apply(self, coeffs: np.ndarray) -> np.ndarray:
        field = self.effects.apply(coeffs[self.effect_modes])
        return field + self.border.apply(coeffs[self.border_modes])

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        return self.joined(self.effects.adjoint(field), self.border.adjoint(field))


class FieldMap:
    """``field = offset + B @ coeffs``, for one vector or for a batch of rows."""

    def __init__(
        self, terms: Sequence[Term], n_modes: int, offset: np.ndarray, shared: dict | None = None
    ) -> None:
        self.terms = tuple(terms)
        self.n_modes = n_modes
        self.offset = offset
        self.size = offset.size
        self.shared = {} if shared is None else shared  # a cache for all the maps of one model
        self._images: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, coeffs: np.ndarray) -> np.ndarray:
        return self.offset + self.apply(coeffs)

    def apply(self, coeffs: np.ndarray) -> np.ndarray:
        if coeffs.ndim == 1 and self._shortcut:
            return self._shortcut.apply(coeffs)
        if len(self.terms) == 1 and coeffs.size:
            [term] = self.terms
            if term.outputs.indices(self.size)[:2] == (0, self.size):
                return np.ascontiguousarray(term.forward(coeffs[..., term.inputs] * term.scale))
        fields = np.zeros((*coeffs.shape[:-1], self.size))
        for term in self.terms if coeffs.size else ():
            fields[..., term.outputs] += term.forward(coeffs[..., term.inputs] * term.scale)
        return fields

    def adjoint(self, fields: np.ndarray, cache: dict | None = None) -> np.ndarray:
        """``Bᵀ @ field`` for each row. Reuse one ``cache`` for one batch under several maps."""
        if fields.ndim == 1 and self._shortcut:
            return self._shortcut.adjoint(fields)
        coeffs = np.zeros((*fields.shape[:-1], self.n_modes))
        cache = {} if cache is None else cache
        for position, term in enumerate(self.terms if fields.size else ()):
            if position not in cache or cache[position][0] != term.unscaled:
                cache[position] = term.unscaled, term.backward(fields[..., term.outputs])
            coeffs[..., term.inputs] += cache[position][1] * term.scale
        return coeffs

    @cached_property
    def _n_held(self) -> int:
        stages = [stage for term in self.terms for stage in term.stages]
        return sum(stage.matrix.size for stage in stages if isinstance(stage, Product))

    @cached_property
    def is_dense(self) -> bool:
        """Whether forming the matrix costs about as much memory as the map holds already."""
        return self.n_modes * self.size <= max(2**16, 4 * self._n_held)

    @property
    def cost(self) -> float:
        """Roughly the operations that each row of a batch takes."""
        solves = sum(stage.cost for term in self.terms for stage in term.stages)
        return 2 * self._n_held + solves + 50 * (self.n_modes + self.size)

    @cached_property
    def design(self) -> Design | None:
        """B as a sparse matrix, if it is nearly one."""
        return design_of(self.terms, self.n_modes, self.size, self.shared)

    @cached_property
    def parts(self) -> Parts | None:
        """Its sparse effects and its border, if it has both."""
        parts = self.split("border", partial(border_of, self.terms, self.n_modes, self.size))
        return parts if parts.effect_modes.size and parts.border_modes.size else None

    def split(self, key: Hashable, find_border: Callable[[], np.ndarray]) -> Parts:
        """The maps of one model ask only once, for each `key`, which modes are in the border."""
        if key not in self.shared:
            is_border = find_border()
            self.shared[key] = [(np.flatnonzero(own), {}) for own in (~is_border, is_border)]
        modes, caches = zip(*self.shared[key], strict=True)
        effects, border = (
            FieldMap(terms_on(own, self.terms), own.size, self.offset, cache)
            for own, cache in zip(modes, caches, strict=True)
        )
        return Parts(effects, border, *modes)

    @cached_property
    def _shortcut(self) -> Design | Parts | None:
        """For a sum of effects, one compiled loop beats many small array operations and solves."""
        if len(self.terms) < 2:
            return None
        if self._n_held <= 4 * self.size:
            return self.design
        solves = any(isinstance(stage, Inverse) for term in self.terms for stage in term.stages)
        return (self.parts or self.design) if solves else None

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

    def deviations(self) -> np.ndarray:
        """The prior standard deviation of each value of the field: exact if dense."""
        if self.is_dense:
            return np.linalg.norm(self._matrix, axis=0)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (64, self.n_modes))
        return np.sqrt(np.mean(self.apply(signs) ** 2, axis=0))

    def mode_variances(self) -> np.ndarray:
        """The squared norm of each mode's field: exact if dense, and estimated if not."""
        if self.is_dense:
            return np.einsum("ij,ij->i", self._matrix, self._matrix)
        variances = np.zeros(self.n_modes)
        for term in self.terms:
            spectral = any(isinstance(stage, Spectral) for stage in term.stages)
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (2 if spectral else 32, self.size))
            norms = np.mean(term.backward(signs[:, term.outputs]) ** 2, axis=0)
            # The columns of a fast transform have about equal norms, so they share one estimate.
            variances[term.inputs] += np.square(term.scale) * (norms.mean() if spectral else norms)
        return variances

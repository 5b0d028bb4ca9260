"""A reference from the sparse Cholesky factor of the precision, for a sparse H.

In the coordinates y of `maps/design.py` the precision is RᵀR + (S₀ + U W)ᵀ H (S₀ + U W), where
S = (S₀, U). The part without W is sparse: call it KᵀK. Then

    ξ = m + R K⁻¹ (I + Z M Zᵀ)^(-1/2) z,    Z = K⁻ᵀ (S₀ᵀHU, Wᵀ),    M = [[0, I], [I, UᵀHU]].

Banded and block-diagonal precisions need no code of their own: their factors have no fill.
"""

from typing import Any

import numpy as np

from pymc_pcn.maps.design import Design
from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.numerics.sparse_factor import Factor
from pymc_pcn.numerics.sparse_inverse import selected_inverse
from pymc_pcn.references.coordinates import Coordinates, Scope
from pymc_pcn.references.coupling import NO_PAIRS
from pymc_pcn.references.measure import INDIRECT, STREAMING, Cost, ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.references.sparse_precision import layout_of, wide_products


class SparseCholesky(ReferenceMeasure):
    name = "sparse_cholesky"
    keeps_diagonal = True

    def __init__(self, quadratic: Quadratic, field_map: FieldMap, is_centred: bool = False) -> None:
        """If it `is_centred`, its mean is left at zero."""
        pairs = quadratic.coupling.pairs if quadratic.coupling else NO_PAIRS
        layout, design = layout_of(field_map, pairs), field_map.design
        if layout is None or design is None:
            raise np.linalg.LinAlgError("the field map is no longer sparse")
        curvature = quadratic.diagonal if quadratic.entries is None else quadratic.entries
        weights, diagonal = quadratic.weight * curvature, layout.pattern.diagonal
        entries = layout.prior(design)
        prior = entries[diagonal]
        layout.add_curvature(entries, design, weights)
        variances, self._layout = prior / entries[diagonal], layout
        self.design, self._factor = design, Factor(layout.pattern, entries)
        self.narrowing = np.sqrt(variances)
        self._axes, self._stretches = _correction(design, pairs, weights, self._factor)
        self.log_determinant = float(np.log(self._stretches).sum()) - self._factor.log_determinant
        for _, scale, inverse in design.spans:
            self.log_determinant += inverse.log_determinant - np.log(np.abs(scale)).sum()
        self.mean = self.markov_mean = np.zeros(field_map.n_modes)
        if not is_centred:
            pull = design.markov_adjoint(quadratic.force(field_map.offset))
            self.markov_mean = self.markov_shift(self.markov_pull_back(pull))
            self.mean = design.from_markov(self.markov_mean.copy())

    @classmethod
    def of(cls, quadratic: Quadratic, field_map: FieldMap) -> "SparseCholesky":
        return cls(quadratic, field_map)

    @classmethod
    def cost(cls, field_map: FieldMap, rank: int | None) -> Cost | None:
        layout = layout_of(field_map) if rank is None else None
        if layout is None or field_map.design is None:
            return None
        pattern, (n_wide, n) = layout.pattern, field_map.design.wide.shape
        solve = 2 * INDIRECT * pattern.n_entries
        factor = 2 * pattern.n_operations + 4 * solve + INDIRECT * layout.n_products
        wide = n_wide * solve + 100 * n_wide**2 * (n + 3 * n_wide)
        return Cost(factor + wide, solve + 4 * STREAMING * n_wide * n)

    @property
    def n_informed(self) -> float:
        """A Markov field's diagonal says little, so bound Σ λ / (1 + λ) by Σ log(1 + λ)."""
        if not self.design.spans:
            return super().n_informed
        return min(-2 * self.log_determinant, self.n_active)

    def _stretch(self, z: np.ndarray, power: int) -> np.ndarray:
        if not self._stretches.size:
            return z
        return z + ((self._stretches**power - 1) * (z @ self._axes)) @ self._axes.T

    def markov_shift(self, z: np.ndarray) -> np.ndarray:
        return self._factor.solve(self._stretch(z, 1))

    def markov_pull_back(self, gradient: np.ndarray) -> np.ndarray:
        return self._stretch(self._factor.solve_transposed(gradient), 1)

    def colour(self, z: np.ndarray) -> np.ndarray:
        return self.mean + self.design.from_markov(self.markov_shift(z))

    def whiten(self, coeffs: np.ndarray) -> np.ndarray:
        return self._stretch(self._factor.times(self.design.to_markov(coeffs - self.mean)), -1)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        return self.markov_pull_back(self.design.gradient_in_markov(gradient))

    def covariance_times(self, rows: np.ndarray) -> np.ndarray:
        return self.design.from_markov(self.markov_shift(self.pull_back(rows)))

    def field_covariances(self, field_map: FieldMap, pairs: np.ndarray) -> np.ndarray:
        """From the selected inverse, if the factor has an entry wherever that is needed."""
        n, factor = self.mean.size, self._factor
        columns, values = (part[:, pairs] for part in self.design.entries)
        columns = np.where(columns < n, columns, -1)
        ends = np.broadcast_arrays(columns[:, None, 0], columns[None, :, 1])
        places = self._layout.places_of(pairs, *ends)
        if places is None:
            return super().field_covariances(field_map, pairs)
        inverse = np.append(selected_inverse(factor), 0.0)[places]
        found = np.einsum("ap,bp,abp->p", values[:, 0], values[:, 1], inverse)
        # Only along the axes do the wide sums differ from zero.
        narrow = self.design.matrix[:, :n] if self._stretches.size else None
        for y, stretch in zip(factor.solve(self._axes.T), self._stretches, strict=True):
            found += (stretch * self.design.markov_apply(y))[pairs].prod(axis=0)
            found -= (narrow @ y)[pairs].prod(axis=0)
        return found

    def coordinates(self, field_map: FieldMap, scope: Scope, is_final: bool) -> Coordinates:
        return (_MarkovCoordinates if self.design.spans else Coordinates)(self, field_map, scope)


class _MarkovCoordinates(Coordinates):
    """They reach the field from y, which saves undoing R by a solve."""

    def _point(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design: Any = self.field_map.design
        y = self.reference.markov_mean + self.reference.markov_shift(z)
        field = self.field_map.offset + design.markov_apply(y)
        return design.from_markov(y), field

    def _gradient(self, coeffs: np.ndarray, in_field: np.ndarray) -> np.ndarray:
        design: Any = self.field_map.design
        gradient = design.gradient_in_markov(coeffs) + design.markov_adjoint(in_field)
        return self.reference.markov_pull_back(gradient)


def _correction(
    design: Design, pairs: np.ndarray, weights: np.ndarray, factor: Factor
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors of (I + Z M Zᵀ)^(-1/2) whose eigenvalues are not 1, and those."""
    rank, n = design.wide.shape
    if not rank:
        return np.empty((n, 0)), np.empty(0)
    products = wide_products(*design.entries, pairs, weights, rank, n)
    basis, inner = np.linalg.qr(
        factor.solve_transposed(np.vstack([products[:, :n], design.wide])).T
    )
    left, right = inner[:, :rank], inner[:, rank:]
    half = (left + right @ products[:, n:] / 2) @ right.T
    values, vectors = np.linalg.eigh(half + half.T)
    if not values[0] > -1:
        raise np.linalg.LinAlgError("the precision of the reference is not positive definite")
    return basis @ vectors, (1 + values) ** -0.5

"""A reference for sparse effects beside dense ones, each part with the factor that suits it.

Let the precision be [[A, C], [Cᵀ, D]], the sparse reference have S Sᵀ = A⁻¹, and W = SᵀC. With the
Schur complement D - WᵀW = L Lᵀ, the shifts from the mean are

    border = L⁻ᵀ z₂,    sparse effects = S (z₁ - W border).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.references.coordinates import Coordinates, Scope
from pymc_pcn.references.dense_cholesky import DenseCholesky, factor_of
from pymc_pcn.references.gram import against, gram
from pymc_pcn.references.measure import STREAMING, Cost, ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.references.sparse_cholesky import SparseCholesky

MAX_COUPLINGS = 2**26  # the entries of W


class BorderedCholesky(ReferenceMeasure):
    name = "bordered_cholesky"
    keeps_diagonal = True
    inner: Any  # the reference of the sparse effects alone

    def __init__(self, quadratic: Quadratic, field_map: FieldMap) -> None:
        if (parts := field_map.parts) is None:
            raise np.linalg.LinAlgError("the field map no longer has two parts")
        self.parts, self.border = parts, parts.border
        self.inner = inner = SparseCholesky(quadratic, parts.effects, is_centred=True)
        design, n = inner.design, parts.effects.n_modes
        curvature = (
            quadratic.matrix if quadratic.is_coupled else sparse.diags_array(quadratic.diagonal)
        )
        products = quadratic.weight * against((curvature @ design.matrix).T, self.border).T
        products = products[:, :n] + products[:, n:] @ design.wide
        self.coupling = inner.markov_pull_back(products)  # Wᵀ
        schur = gram(quadratic, self.border)
        schur -= blas.dsyrk(1.0, self.coupling.T, trans=1, lower=1).T
        self._factor = factor_of(schur)
        narrowing = 1 / self._factor.diagonal()
        self.narrowing = np.concatenate([inner.narrowing, narrowing])
        self.log_determinant = inner.log_determinant + float(np.log(narrowing).sum())
        force = quadratic.force(field_map.offset)
        pulls = design.markov_adjoint(force), self.border.adjoint(force)
        self._middle = self.markov_pull_back(*pulls)  # the z of the mean, from zero
        self.mean = self.point(np.zeros(field_map.n_modes))[0]

    @classmethod
    def of(cls, quadratic: Quadratic, field_map: FieldMap) -> "BorderedCholesky":
        return cls(quadratic, field_map)

    @classmethod
    def cost(cls, field_map: FieldMap, rank: int | None) -> Cost | None:
        if rank is not None or (parts := field_map.parts) is None:
            return None
        effects, border, *_ = parts
        first, second = SparseCholesky.cost(effects, None), DenseCholesky.cost(border, None)
        n, k = effects.n_modes, border.n_modes
        if first is None or second is None or n * k > MAX_COUPLINGS:
            return None
        coupling = k * (first.solve / 2 + n * k + 4 * STREAMING * field_map.size)
        solve = first.solve + second.solve + 2 * STREAMING * n * k
        return Cost(first.factor + second.factor + coupling, solve, 3 * first.overhead, second.gram)

    @property
    def n_informed(self) -> float:
        return self.inner.n_informed + float(np.sum(1 - self._factor.diagonal() ** -2))

    def _by_factor(self, routine: Any, x: np.ndarray, is_transposed: bool) -> np.ndarray:
        return routine(self._factor, x, lower=1, trans=int(is_transposed)) if x.size else x

    def shifts(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the sparse effects in their Markov coordinates, and of the border."""
        n = self.parts.effect_modes.size
        border = self._by_factor(blas.dtrsv, z[n:], True)
        return self.inner.markov_shift(z[:n] - border @ self.coupling), border

    def point(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ξ, and its two parts as `shifts` gives them."""
        y, border = self.shifts(z + self._middle)
        return self.parts.joined(self.inner.design.from_markov(y.copy()), border), y, border

    def markov_pull_back(self, in_effects: np.ndarray, in_border: np.ndarray) -> np.ndarray:
        first = self.inner.markov_pull_back(in_effects)
        second = self._by_factor(blas.dtrsv, in_border - self.coupling @ first, False)
        return np.concatenate([first, second])

    def parts_of(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `markov_pull_back` takes them."""
        in_effects = self.inner.design.gradient_in_markov(gradient[..., self.parts.effect_modes])
        return in_effects, gradient[..., self.parts.border_modes]

    def colour(self, z: np.ndarray) -> np.ndarray:
        return self.point(z)[0]

    def whiten(self, coeffs: np.ndarray) -> np.ndarray:
        shift = coeffs - self.mean
        border = shift[self.parts.border_modes]
        first = self.inner.whiten(shift[self.parts.effect_modes]) + border @ self.coupling
        return np.concatenate([first, self._by_factor(blas.dtrmv, border, True)])

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        return self.markov_pull_back(*self.parts_of(gradient))

    def covariance_times(self, rows: np.ndarray) -> np.ndarray:
        if not self._factor.size:
            return super().covariance_times(rows)
        in_effects, in_border = self.parts_of(rows)
        first = self.inner.markov_pull_back(in_effects)
        border = lapack.dpotrs(self._factor, in_border.T - self.coupling @ first.T, lower=1)[0].T
        y = self.inner.markov_shift(first - border @ self.coupling)
        return self.parts.joined(self.inner.design.from_markov(y), border)

    def field_covariances(self, field_map: FieldMap, pairs: np.ndarray) -> np.ndarray:
        if not self.is_exact:
            return super().field_covariances(field_map, pairs)
        found, n = self.inner.field_covariances(self.parts.effects, pairs), len(self._factor)
        for unit in np.eye(n):
            y, border = self.shifts(np.r_[np.zeros(self.mean.size - n), unit])
            found += (self.border.apply(border) + self.inner.design.markov_apply(y))[pairs].prod(0)
        return found

    def coordinates(self, field_map: FieldMap, scope: Scope, is_final: bool) -> Coordinates:
        return _BorderedCoordinates(self, field_map, scope)


class _BorderedCoordinates(Coordinates):
    """They reach the sparse effects' field in one compiled loop."""

    def _point(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reference: Any = self.reference
        coeffs, y, border = reference.point(z)
        return coeffs, reference.border(border) + reference.inner.design.markov_apply(y)

    def _gradient(self, coeffs: np.ndarray, in_field: np.ndarray) -> np.ndarray:
        reference: Any = self.reference
        in_effects, in_border = reference.parts_of(coeffs)
        in_effects += reference.inner.design.markov_adjoint(in_field)
        in_border += reference.border.adjoint(in_field)
        return reference.markov_pull_back(in_effects, in_border)

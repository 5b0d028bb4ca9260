"""A reference with precision I + FᵀF for a wide F, from a Cholesky factor as small as its rank.

With I + F Fᵀ = L Lᵀ, this T has T Tᵀ = (I + FᵀF)⁻¹, as in the square-root Kalman filter:

    T = I - Fᵀ L⁻ᵀ (L + I)⁻¹ F,    T⁻¹ = I + Fᵀ (L + I)⁻ᵀ F,    det T = 1 / det L.
"""

import numpy as np
from scipy.linalg import blas, lapack

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.references.measure import STREAMING, Cost, ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic


class LowRankCholesky(ReferenceMeasure):
    name = "low_rank_cholesky"

    def __init__(self, quadratic: Quadratic, field_map: FieldMap) -> None:
        rows = quadratic.whitened_root(field_map)
        self._rows = rows = rows if len(rows) else np.zeros((1, field_map.n_modes))
        identity = np.eye(len(rows))
        self._factor, info = lapack.dpotrf((rows @ rows.T + identity).T, lower=1, overwrite_a=1)
        if info:
            raise np.linalg.LinAlgError("the precision of the reference is not positive definite")
        self._shifted = self._factor + identity.T
        pivots = self._factor.diagonal()
        self.log_determinant = -float(np.log(pivots).sum())
        self.settle(quadratic, field_map, pivots.max() ** 2)

    @classmethod
    def of(cls, quadratic: Quadratic, field_map: FieldMap) -> "LowRankCholesky":
        return cls(quadratic, field_map)

    @classmethod
    def cost(cls, field_map: FieldMap, rank: int | None) -> Cost | None:
        n, r = field_map.n_modes, field_map.size if rank is None else rank
        return Cost(r**2 * n + r**3 / 3 + r * field_map.cost, 2 * STREAMING * r * (n + r))

    @property
    def n_active(self) -> int:
        return min(self._rows.shape)

    def colour(self, z: np.ndarray) -> np.ndarray:
        inner = blas.dtrsv(self._shifted, self._rows @ z, lower=1)
        return self.mean + z - blas.dtrsv(self._factor, inner, lower=1, trans=1) @ self._rows

    def whiten(self, coeffs: np.ndarray) -> np.ndarray:
        shift = coeffs - self.mean
        return shift + blas.dtrsv(self._shifted, self._rows @ shift, lower=1, trans=1) @ self._rows

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        inner = blas.dtrsv(self._factor, self._rows @ gradient, lower=1)
        return gradient - blas.dtrsv(self._shifted, inner, lower=1, trans=1) @ self._rows

    def covariance_times(self, rows: np.ndarray) -> np.ndarray:
        return rows - lapack.dpotrs(self._factor, self._rows @ rows.T, lower=1)[0].T @ self._rows

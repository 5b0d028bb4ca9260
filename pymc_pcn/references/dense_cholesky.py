"""A reference from the dense Cholesky factor of the precision: I + BᵀHB = L Lᵀ, ξ = m + L⁻ᵀ z."""

import numpy as np
from scipy.linalg import blas, lapack

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.references.gram import cost_of_changing_blocks, gram
from pymc_pcn.references.measure import STREAMING, Cost, ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic

MAX_MODES = 6000  # a move holds about five matrices of this order


def factor_of(upper: np.ndarray) -> np.ndarray:
    """L, for the identity plus the matrix with this `upper` triangle, which is overwritten."""
    upper.ravel()[:: len(upper) + 1] += 1
    factor, info = lapack.dpotrf(upper.T, lower=1, clean=0, overwrite_a=1)
    if info:
        raise np.linalg.LinAlgError("the precision of the reference is not positive definite")
    return factor


class DenseCholesky(ReferenceMeasure):
    name = "dense_cholesky"
    keeps_diagonal = True

    def __init__(self, quadratic: Quadratic, field_map: FieldMap) -> None:
        self._factor = factor_of(gram(quadratic, field_map))
        self.narrowing = 1 / self._factor.diagonal()
        self.log_determinant = float(np.log(self.narrowing).sum())
        self.mean = self._shift(self.pull_back(quadratic.pull(field_map)))

    @classmethod
    def of(cls, quadratic: Quadratic, field_map: FieldMap) -> "DenseCholesky":
        return cls(quadratic, field_map)

    @classmethod
    def cost(cls, field_map: FieldMap, rank: int | None) -> Cost | None:
        n = field_map.n_modes
        if n > MAX_MODES:
            return None
        factor = n**3 * 2 / 3 + (rank or 0) * n**2 + 4 * STREAMING * n**2
        if rank is None:
            factor += cost_of_changing_blocks(field_map)
        return Cost(factor, STREAMING * n**2, gram=field_map.size * n**2)

    def _shift(self, z: np.ndarray) -> np.ndarray:
        return blas.dtrsv(self._factor, z, lower=1, trans=1)

    def colour(self, z: np.ndarray) -> np.ndarray:
        return self.mean + self._shift(z)

    def whiten(self, coeffs: np.ndarray) -> np.ndarray:
        return blas.dtrmv(self._factor, coeffs - self.mean, lower=1, trans=1)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        return blas.dtrsv(self._factor, gradient, lower=1)

    def covariance_times(self, rows: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self._factor, rows.T, lower=1)[0].T

"""A reference from the sparse Cholesky factor of the precision, for a sparse B and a diagonal H.

Banded and block-diagonal precisions need no code of their own: their factors have no fill.
"""

import numpy as np

from pymc_pcn.bases.field_map import FieldMap
from pymc_pcn.numerics import sparse_factor
from pymc_pcn.references.measure import INDIRECT, Cost, ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic


class SparseCholesky(ReferenceMeasure):
    name = "sparse_cholesky"
    keeps_diagonal = True

    def __init__(self, quadratic: Quadratic, field_map: FieldMap) -> None:
        pattern, entries = _pattern(field_map), field_map.entries
        if pattern is None or entries is None:
            raise np.linalg.LinAlgError("the field map is no longer sparse")
        factor = sparse_factor.factorise(pattern, entries[1], quadratic.weight * quadratic.root**2)
        self._order, self._factor = pattern.order, (pattern.starts, pattern.rows, factor)
        self.narrowing = 1 / factor[pattern.starts[:-1]]
        self.log_determinant = float(np.log(self.narrowing).sum())
        self.mean = self._shift(self.pull_back(quadratic.pull(field_map)))

    @classmethod
    def of(cls, quadratic: Quadratic, field_map: FieldMap) -> "SparseCholesky":
        return cls(quadratic, field_map)

    @classmethod
    def cost(cls, field_map: FieldMap, rank: int | None) -> Cost | None:
        pattern = _pattern(field_map) if rank is None else None
        return pattern and Cost(INDIRECT * pattern.n_operations, 2 * INDIRECT * pattern.rows.size)

    def _shift(self, z: np.ndarray) -> np.ndarray:
        shift = np.empty(z.size)
        shift[self._order] = sparse_factor.solve_transposed(*self._factor, z)
        return shift

    def colour(self, z: np.ndarray) -> np.ndarray:
        return self.mean + self._shift(z)

    def whiten(self, coeffs: np.ndarray) -> np.ndarray:
        return sparse_factor.times_transposed(*self._factor, (coeffs - self.mean)[self._order])

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        return sparse_factor.solve(*self._factor, gradient[self._order])


def _pattern(field_map: FieldMap) -> sparse_factor.Pattern | None:
    """Analysed once, and shared by the field maps of a model for as long as it is theirs."""
    if field_map.entries is None:
        return None
    columns, known = field_map.entries[0], field_map.shared.get("pattern")
    if known is None or not np.array_equal(known[0], columns):
        known = columns, sparse_factor.analyse(columns, field_map.n_modes)
        field_map.shared["pattern"] = known
    return known[1]

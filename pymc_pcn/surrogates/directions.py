"""The directions of the field along which a solver is explored, whatever its inputs' units."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.numerics.vectors import orthonormal

MAX_DIRECTIONS = 4096
MEMORY_CAP = 2**28  # bytes
SMALLEST_SD = 1e-7  # over the largest


@dataclass(eq=False)
class Directions:
    """Orthonormal `rows` for the weighted field, with the prior's deviation along each.

    A value's weight takes out its unit, and the number of values that vary with it. So a lone
    scalar counts as much as the leading mode of a field on any mesh.
    """

    weights: np.ndarray
    rows: np.ndarray
    sds: np.ndarray
    is_complete: bool = False  # whether they span all that the prior can vary

    @classmethod
    def of(cls, field_map: FieldMap, rng: np.random.Generator) -> Self:
        """None yet."""
        weights = _inverse(field_map.deviations())
        signs = rng.choice([-1.0, 1.0], (64, field_map.size))
        correlated = weights * field_map.apply(field_map.adjoint(weights * signs))
        weights /= np.sqrt(np.maximum(np.mean(correlated**2, axis=0), 1))
        return cls(weights, np.empty((0, field_map.size)), np.empty(0))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def room(self) -> int:
        size = self.weights.size
        return max(min(size, MAX_DIRECTIONS, MEMORY_CAP // (8 * size)) - len(self), 0)

    def coordinates(self, shifts: np.ndarray) -> np.ndarray:
        return (shifts * self.weights) @ self.rows.T

    def shifts(self, coordinates: np.ndarray, span: slice = slice(None)) -> np.ndarray:
        return coordinates @ self.rows[span] * _inverse(self.weights)

    def lengths(self, shifts: np.ndarray) -> np.ndarray:
        return np.linalg.norm(shifts * self.weights, axis=-1)

    def beyond(self, count: int, shifts: np.ndarray) -> np.ndarray:
        """What the first `count` directions leave of these shifts of the field."""
        return shifts - self.shifts(self.coordinates(shifts)[..., :count], slice(count))

    def extend(self, count: int, field_map: FieldMap, rng: np.random.Generator) -> None:
        """Add about the next `count` by prior variance, found by subspace iteration."""
        if not (count := min(count, self.room)):
            return
        before, coeffs = len(self), rng.standard_normal((count, field_map.n_modes))
        for _ in range(2):
            rows = self._apart(field_map.apply(coeffs) * self.weights)
            coeffs = field_map.adjoint(rows * self.weights)
        self._add(field_map.apply(coeffs) * self.weights, field_map)
        self.is_complete = len(self) < before + count or len(self) == field_map.size

    def include(self, gradients: np.ndarray, field_map: FieldMap) -> None:
        """Add what it takes to read these linear functions of the field."""
        rows = gradients * _inverse(self.weights)
        if len(rows) > self.room:
            rows = rows * _inverse(np.linalg.norm(rows, axis=1))[:, None]
            rows = np.random.default_rng(0).standard_normal((self.room, len(rows))) @ rows
        if len(rows):
            self._add(rows, field_map)

    def _apart(self, rows: np.ndarray) -> np.ndarray:
        for _ in range(2):  # once leaves rounding errors, which may be all there is
            rows = orthonormal(rows - rows @ self.rows.T @ self.rows)
        return rows

    def _add(self, rows: np.ndarray, field_map: FieldMap) -> None:
        rows = self._apart(rows)
        pulled = field_map.adjoint(rows * self.weights)
        variances, vectors = np.linalg.eigh(pulled @ pulled.T)
        sds, rows = np.sqrt(np.maximum(variances[::-1], 0)), vectors[:, ::-1].T @ rows
        keep = sds > SMALLEST_SD * self.sds.max(initial=sds[0])
        self.rows, self.sds = np.vstack([self.rows, rows[keep]]), np.r_[self.sds, sds[keep]]


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)

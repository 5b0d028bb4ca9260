"""The interface of a reference: the Gaussian measure that proposals leave invariant."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.references.coordinates import Coordinates, Scope
from pymc_pcn.references.quadratic import Quadratic

# Costs are in operations of a matrix product. These others take longer.
STREAMING = 8  # an entry of a dense matrix that is read once
INDIRECT = 20  # an operation on an entry of a sparse one
ROOM = 2**20  # values in a block of covariances


class Cost(NamedTuple):
    factor: float
    solve: float
    overhead: float = 1e6  # of Python, for each solve
    gram: float = 0.0  # more for the factor, if the curvature is new


class ReferenceMeasure(ABC):
    """The law of ``ξ = mean + T z`` for standard normal z. Any invertible T keeps a chain exact."""

    name: ClassVar[str]  # as checkpoints record it
    keeps_diagonal: ClassVar[bool] = False  # whether it uses a sparse curvature as such
    is_exact: ClassVar[bool] = True  # false if it only comes near the quadratic's posterior
    mean: np.ndarray
    log_determinant: float  # of T
    narrowing = np.empty(0)  # if known, about how much narrower than the prior each z is

    @classmethod
    @abstractmethod
    def of(cls, quadratic: Quadratic, field_map: FieldMap) -> "ReferenceMeasure":
        """The posterior of the coefficients if the potential were `quadratic`."""

    @classmethod
    @abstractmethod
    def cost(cls, field_map: FieldMap, rank: int | None) -> Cost | None:
        """For a curvature of this `rank`, or for a diagonal one. None if it does not apply."""

    @classmethod
    def is_alone(cls, field_map: FieldMap) -> bool:
        """Whether it applies, and merely counting what the others cost would take too long."""
        return False

    def settle(self, quadratic: Quadratic, field_map: FieldMap, curvature: float) -> None:
        """Find `mean` by Newton's steps. A large `curvature` leaves rounding for more of them."""
        self.mean = np.zeros(field_map.n_modes)
        for count in range(3 if curvature > 1e6 else 1):
            pull = quadratic.pull(field_map, self.mean if count else None)
            self.mean = self.colour(self.pull_back(pull))

    @abstractmethod
    def colour(self, z: np.ndarray) -> np.ndarray:
        """z to ξ."""

    @abstractmethod
    def whiten(self, coeffs: np.ndarray) -> np.ndarray:
        """ξ to z."""

    @abstractmethod
    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in ξ to the gradient in z: Tᵀ times it."""

    def covariance_times(self, rows: np.ndarray) -> np.ndarray:
        """Override it only for speed."""
        return np.array([self.colour(self.pull_back(row)) for row in rows]) - self.mean

    def field_covariances(self, field_map: FieldMap, pairs: np.ndarray) -> np.ndarray:
        """Between the field's values at each column of `pairs`. Override it only for speed."""
        found, count = np.empty(pairs.shape[1]), max(ROOM // (field_map.size + self.mean.size), 1)
        if field_map.is_dense:
            rows = field_map.images().T
            spread = self.covariance_times(rows)
            for start in range(0, found.size, count):
                first, second = pairs[:, start : start + count]
                found[start : start + count] = np.einsum("ij,ij->i", spread[first], rows[second])
            return found
        for start in range(0, field_map.size, count):
            rows = field_map.adjoint(
                np.eye(min(count, field_map.size - start), field_map.size, start)
            )
            own = np.flatnonzero((start <= pairs[0]) & (pairs[0] < start + count))
            block = field_map.apply(self.covariance_times(rows))
            found[own] = block[pairs[0, own] - start, pairs[1, own]]
        return found

    @property
    def n_active(self) -> int:
        """The number of directions in which the variance is not the prior's."""
        return self.mean.size

    @property
    def n_informed(self) -> float:
        """About how many directions the data decide."""
        return float(np.sum(1 - self.narrowing**2)) if self.narrowing.size else self.n_active

    def coordinates(self, field_map: FieldMap, scope: Scope, is_final: bool) -> Coordinates:
        """What kernels move in. Override it only for speed; `is_final` if it will serve long."""
        return Coordinates(self, field_map, scope)

"""The interface of a reference: the Gaussian measure that proposals leave invariant."""

from abc import ABC, abstractmethod

import numpy as np

from pymc_pcn.bases.field_map import FieldMap
from pymc_pcn.references.coordinates import Coordinates, Scope
from pymc_pcn.references.quadratic import Quadratic


class ReferenceMeasure(ABC):
    """The law of ``ξ = mean + T z`` for standard normal z. Any invertible T keeps a chain exact."""

    mean: np.ndarray
    log_determinant: float  # of T

    @classmethod
    @abstractmethod
    def of(cls, quadratic: Quadratic, field_map: FieldMap) -> "ReferenceMeasure":
        """The posterior of the coefficients if the potential were `quadratic`."""

    @abstractmethod
    def colour(self, z: np.ndarray) -> np.ndarray:
        """z to ξ."""

    @abstractmethod
    def whiten(self, coeffs: np.ndarray) -> np.ndarray:
        """ξ to z."""

    @abstractmethod
    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in ξ to the gradient in z: Tᵀ times it."""

    @property
    def n_active(self) -> int:
        """The number of directions in which the variance is not the prior's."""
        return self.mean.size

    def coordinates(self, field_map: FieldMap, scope: Scope, is_final: bool) -> Coordinates:
        """What kernels move in. Override it only for speed; `is_final` if it will serve long."""
        return Coordinates(self, field_map, scope)

"""A Gaussian approximation of the likelihood, which gives a reference under any basis."""

from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.bases.field_map import FieldMap


@dataclass(eq=False)
class Quadratic:
    """``Φ(u) ≈ gradient·(u - centre) + |root @ (u - centre)|² / 2``, up to a constant.

    It lives in field space, so it stays valid when hyperparameters change the basis. Directions
    in which its whitened curvature is below `threshold` may keep the prior's variance.
    """

    centre: np.ndarray
    gradient: np.ndarray
    root: np.ndarray
    threshold: float
    _pulled: dict = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.root = np.ascontiguousarray(self.root)

    def whitened_root(self, field_map: FieldMap) -> np.ndarray:
        """``root @ B``."""
        return field_map.adjoint(self.root, self._pulled)

    def misfit(self, fields: np.ndarray, potentials: np.ndarray) -> float:
        """The variance of Ψ over these draws: zero if the approximation is exact."""
        shifts = fields - self.centre
        squares = np.sum((shifts @ self.root.T) ** 2, axis=1)
        return float(np.var(potentials - shifts @ self.gradient - squares / 2))

    def widened(self, misfit: float, n_informed: float) -> "Quadratic":
        """A little flatter, the larger the misfit; unchanged for a Gaussian likelihood.

        Too narrow costs more than too wide, since the chain stalls in the tails. Widening r
        directions by ε adds r ε² / 2 to the variance of Ψ: that may be a fraction of what is there.
        """
        flattening = min(np.sqrt(0.2 * min(misfit, 1) / max(n_informed, 1)), 0.15)
        root = self.root * np.sqrt(1 - flattening)
        return Quadratic(self.centre, self.gradient, root, self.threshold)

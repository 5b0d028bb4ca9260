"""A Gaussian approximation of the likelihood, which gives a reference under any basis."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_pcn.maps.field_map import FieldMap

MOST_REWEIGHTING = 1e4


@dataclass(eq=False)
class Probe:
    """The mean of ∇Φ at ``centre ± shift``, and its rise along `shift` between the two."""

    shift: np.ndarray
    gradient: np.ndarray | float = 0.0
    rise: float = 0.0
    outputs: np.ndarray | None = None  # of the solvers at those two fields, a row each


@dataclass(eq=False)
class Quadratic:
    """``Φ(u) ≈ gradient·(u - centre) + weight |root (u - centre)|² / 2``, up to a constant.

    It lives in field space, so it stays valid when hyperparameters change the basis. A `root` of
    one dimension is a diagonal. Directions whose whitened curvature is below `threshold` may keep
    the prior's variance.
    """

    centre: np.ndarray
    gradient: np.ndarray
    root: np.ndarray
    threshold: float
    factorisation: str = "eigen"
    probe: Probe | None = None  # if Φ has parameters of its own that move
    weight: float = 1.0
    _cache: dict = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.root = np.ascontiguousarray(self.root)
        self._cache = self.cache

    @property
    def cache(self) -> dict:
        """For what `root` and `threshold` decide. A copy shares it only while it shares those."""
        root, threshold = self._cache.get("of", (None, None))
        if root is not self.root or threshold != self.threshold:
            self._cache = {"of": (self.root, self.threshold)}
        return self._cache

    def following(self, measure: Callable[[np.ndarray, Probe], Probe]) -> "Quadratic":
        """For new parameters of Φ, such as a noise level. It is exact if Φ is Gaussian."""
        if self.probe is None:
            return self
        then, now = self.probe, measure(self.centre, self.probe)
        weight = now.rise / then.rise
        slope = now.gradient + weight * (self.gradient - then.gradient)
        if not (1 / MOST_REWEIGHTING < weight < MOST_REWEIGHTING and np.isfinite(slope).all()):
            return self
        return replace(self, gradient=slope, weight=weight)

    def whitened_root(self, field_map: FieldMap) -> np.ndarray:
        """F with ``FᵀF = BᵀHB``."""
        if "rows" not in self.cache:
            is_diagonal = self.root.ndim == 1
            self.cache["rows"] = (
                (np.diag(self.root)[self.root > 0] if is_diagonal else self.root),
                {},
            )
        factor = field_map.adjoint(*self.cache["rows"])
        return factor if self.weight == 1 else np.sqrt(self.weight) * factor

    def force(self, field: np.ndarray) -> np.ndarray:
        """Minus its gradient."""
        return self.curved(self.centre - field) - self.gradient

    def curved(self, shifts: np.ndarray) -> np.ndarray:
        """Its Hessian times each row."""
        if self.root.ndim == 1:
            return self.weight * (self.root**2 * shifts)
        return self.weight * (shifts @ self.root.T @ self.root)

    def pull(self, field_map: FieldMap, coeffs: np.ndarray | None = None) -> np.ndarray:
        """The gradient of the approximate log-posterior, by default at zero coefficients."""
        pull = field_map.adjoint(
            self.force(field_map.offset if coeffs is None else field_map(coeffs))
        )
        return pull if coeffs is None else pull - coeffs

    def misfit(self, fields: np.ndarray, potentials: np.ndarray) -> float:
        """The variance of Ψ over these draws: zero if the approximation is exact."""
        shifts = fields - self.centre
        rooted = shifts * self.root if self.root.ndim == 1 else shifts @ self.root.T
        return float(np.var(potentials - shifts @ self.gradient - np.sum(rooted**2, axis=1) / 2))

    def widened(self, misfit: float, n_informed: float) -> "Quadratic":
        """A little flatter, the larger the misfit; unchanged for a Gaussian likelihood.

        Too narrow costs more than too wide, since the chain stalls in the tails. Widening r
        directions by ε adds r ε² / 2 to the variance of Ψ: that may be a fraction of what is there.
        """
        flattening = min(np.sqrt(0.2 * min(misfit, 1) / max(n_informed, 1)), 0.15)
        return replace(self, root=self.root * np.sqrt(1 - flattening))

"""A Gaussian approximation of the likelihood, which gives a reference under any basis."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.references.coupling import Coupling
from pymc_pcn.references.lean import Lean

MOST_REWEIGHTING = 1e4


@dataclass(eq=False)
class Probe:
    """The mean of ∇Φ at ``centre ± shift``, and its rise along `shift` between the two."""

    shift: np.ndarray
    gradient: np.ndarray | float = 0.0
    rise: float = 0.0
    outputs: np.ndarray | None = None  # of the solvers at those two fields, a row each
    # If the curvature is followed entry by entry:
    coupling: Coupling | None = None
    entries: np.ndarray | None = None
    least: np.ndarray | float = -np.inf  # of those on the diagonal

    def by_entries(self, gradient: Callable[[np.ndarray], np.ndarray], centre: np.ndarray) -> Self:
        """Measured again, where Φ has this `gradient`."""
        assert self.coupling is not None
        mean, entries = self.coupling.measure(gradient, centre, self.shift)
        entries[: centre.size] = np.maximum(entries[: centre.size], self.least)
        return replace(self, gradient=mean, entries=entries)


@dataclass(eq=False)
class Quadratic:
    """``Φ(u) ≈ gradient·(u - centre) + weight |root (u - centre)|² / 2``, up to a constant.

    It lives in field space, so it stays valid when hyperparameters change the basis. A `root` of
    one dimension is a diagonal. Directions whose whitened curvature is below `threshold` may keep
    the prior's variance.

    If there are `entries`, they are the curvature, with its signs and the `coupling` of values that
    meet in a term. `root` is then its diagonal where that is positive, which serves if they fail.
    """

    centre: np.ndarray
    gradient: np.ndarray
    root: np.ndarray
    threshold: float
    factorisation: str = "eigen"
    probe: Probe | None = None  # if it follows θ
    weight: float = 1.0
    coupling: Coupling | None = None
    entries: np.ndarray | None = None
    lean: Lean | None = None  # only beside a probe
    _cache: dict = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.root = np.ascontiguousarray(self.root)
        self._cache = self.cache

    @property
    def cache(self) -> dict:
        """For what the curvature and `threshold` decide. A copy shares it while it has both."""
        root, entries, threshold = self._cache.get("of", (None, None, None))
        if root is not self.root or entries is not self.entries or threshold != self.threshold:
            self._cache = {"of": (self.root, self.entries, self.threshold)}
        return self._cache

    @property
    def diagonal(self) -> np.ndarray:
        """Of a sparse curvature, without `weight`."""
        return self.root**2 if self.entries is None else self.entries[: self.centre.size]

    @property
    def is_coupled(self) -> bool:
        return self.entries is not None and self.entries.size > self.centre.size

    @property
    def matrix(self) -> sparse.csr_array:
        """Of a coupled curvature, without `weight`."""
        if "matrix" not in self.cache:
            assert self.coupling is not None and self.entries is not None
            self.cache["matrix"] = self.coupling.matrix(self.entries)
        return self.cache["matrix"]

    def with_entries(self, coupling: Coupling, entries: np.ndarray) -> "Quadratic":
        root = np.sqrt(np.maximum(entries[: self.centre.size], 0))
        return replace(self, root=root, coupling=coupling, entries=entries)

    def clipped(self) -> "Quadratic":
        """With a curvature that is nowhere negative."""
        return self if self.entries is None else replace(self, coupling=None, entries=None)

    def following(
        self, measure: Callable[[np.ndarray, Probe], Probe], moves: np.ndarray | None = None
    ) -> "Quadratic":
        """For new parameters of Φ, such as a noise level. It is exact if Φ is Gaussian.

        The probe first `moves`, as `Lean` describes.
        """
        if self.probe is None:
            return self
        centre, then, probe = self.centre, self.probe, self.probe
        if moves is not None:
            centre, probe = centre + moves[0], replace(then, shift=then.shift * np.exp(moves[1]))
        now = measure(centre, probe)
        if self.coupling and not (now.entries is None or self.entries is None):
            # What tuning's draws add to the slope must not move a wider value any farther.
            shares = np.minimum(then.shift / now.shift, 1) ** 2
            slope = now.gradient + shares * (self.gradient - then.gradient)
            entries = now.entries + (self.entries - then.entries)
            if not np.isfinite(entries.sum() + slope.sum()):
                return self
            return replace(self, centre=centre, gradient=slope).with_entries(self.coupling, entries)
        weight = now.rise / then.rise
        slope = now.gradient + weight * (self.gradient - then.gradient)
        if not (1 / MOST_REWEIGHTING < weight < MOST_REWEIGHTING and np.isfinite(slope).all()):
            return self
        return replace(self, centre=centre, gradient=slope, weight=weight)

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
        if self.is_coupled:
            return self.weight * (self.matrix @ shifts.T).T
        if self.root.ndim == 1:
            return self.weight * (self.diagonal * shifts)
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
        squares = np.einsum("ij,ij->i", shifts, self.curved(shifts))
        return float(np.var(potentials - shifts @ self.gradient - squares / 2))

    def widened(self, misfit: float, n_informed: float) -> "Quadratic":
        """A little flatter, the larger the misfit; unchanged for a Gaussian likelihood.

        Too narrow costs more than too wide, since the chain stalls in the tails. Widening r
        directions by ε adds r ε² / 2 to the variance of Ψ: that may be a fraction of what is there.
        """
        flattening = min(np.sqrt(0.2 * min(misfit, 1) / max(n_informed, 1)), 0.15)
        entries = None if self.entries is None else self.entries * (1 - flattening)
        return replace(self, root=self.root * np.sqrt(1 - flattening), entries=entries)

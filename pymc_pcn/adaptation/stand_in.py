"""A Gaussian stand-in for the likelihood, which gives a reference under any basis."""

from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.adaptation.modes import orthonormal
from pymc_pcn.bases.field_map import FieldMap
from pymc_pcn.kernels.reference import Reference, embed


@dataclass(eq=False)
class StandIn:
    """``Φ(u) ≈ gradient·(u - centre) + |root @ (u - centre)|² / 2``, up to a constant.

    It lives in field space, so it stays valid when hyperparameters change the basis. Directions
    in which its whitened curvature is below `threshold` keep the prior's variance.
    """

    centre: np.ndarray
    gradient: np.ndarray
    root: np.ndarray
    threshold: float
    _pulled: dict = field(default_factory=dict)
    _references: list[tuple[FieldMap, Reference]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.root = np.ascontiguousarray(self.root)

    @classmethod
    def from_reference(cls, reference: Reference, field_map: FieldMap, rank: int) -> "StandIn":
        """The stand-in that best explains the `rank` narrowest directions of a reference."""
        narrow = np.argsort(reference.variances, kind="stable")[:rank]
        narrow = narrow[reference.variances[narrow] < 0.95]
        selection = np.zeros((narrow.size, reference.variances.size))
        selection[np.arange(narrow.size), narrow] = 1
        directions = embed(reference.directions, selection)
        # Row k reads coordinate k back from a field.
        readers = np.linalg.pinv(field_map.apply(directions).T, rcond=1e-4)
        root = np.sqrt(1 / reference.variances[narrow] - 1)[:, None] * readers
        return cls(field_map(reference.mean), -(directions @ reference.mean) @ readers, root, 0.01)

    def misfit(self, fields: np.ndarray, potentials: np.ndarray) -> float:
        """The variance of Ψ over these draws: zero if the stand-in is exact."""
        shifts = fields - self.centre
        squares = np.sum((shifts @ self.root.T) ** 2, axis=1)
        return float(np.var(potentials - shifts @ self.gradient - squares / 2))

    def widened(self, misfit: float, n_informed: float) -> "StandIn":
        """A little flatter, the larger the misfit; unchanged for a Gaussian likelihood.

        Too narrow costs more than too wide, since the chain stalls in the tails. Widening r
        directions by ε adds r ε² / 2 to the variance of Ψ: that may be a fraction of what is there.
        """
        flattening = min(np.sqrt(0.2 * min(misfit, 1) / max(n_informed, 1)), 0.15)
        return StandIn(
            self.centre, self.gradient, self.root * np.sqrt(1 - flattening), self.threshold
        )

    def reference(self, field_map: FieldMap) -> Reference:
        """The posterior under the stand-in: a function of the basis alone, as exactness needs."""
        # A hyperparameter move needs two: the current basis, and the proposed one.
        known = [pair for pair in self._references if pair[0] is field_map]
        others = [pair for pair in self._references if pair[0] is not field_map]
        latest = known[0] if known else (field_map, self._derive(field_map))
        self._references = [*others[-1:], latest]
        return latest[1]

    def _derive(self, field_map: FieldMap) -> Reference:
        factor = field_map.adjoint(self.root, self._pulled)
        curvatures, directions = leading_eigenpairs(factor, self.threshold)
        variances = 1 / (1 + curvatures)
        # The shift is on all modes: it is Bᵀ of a field, so in the Cameron–Martin space.
        pull = (self.root @ (self.centre - field_map.offset)) @ factor
        pull -= field_map.adjoint(self.gradient)
        along = directions @ pull
        return Reference(pull + (along * (variances - 1)) @ directions, variances, directions)


def leading_eigenpairs(factor: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of ``factor.T @ factor`` above `threshold`, and eigenvectors as rows."""
    is_wide = len(factor) <= factor.shape[1]
    values, vectors = np.linalg.eigh(factor @ factor.T if is_wide else factor.T @ factor)
    keep = np.flatnonzero(values > max(threshold, 1e-14 * values.max(initial=0)))[::-1]
    values, vectors = values[keep], vectors[:, keep].T
    if not is_wide:
        return values, vectors
    directions = (vectors / np.sqrt(values)[:, None]) @ factor
    # Rounding in the Gram matrix costs orthogonality, on which exactness rests.
    is_accurate = values.size == 0 or values[0] < 1e6 * values[-1]
    return values, directions if is_accurate else orthonormal(directions)

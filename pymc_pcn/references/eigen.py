"""A reference held as eigenpairs of its covariance: diagonal, or the prior's but for a low rank."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.numerics.vectors import orthonormal
from pymc_pcn.references.coordinates import Coordinates, Scope
from pymc_pcn.references.lifting import DenseLifting, Lifting, project
from pymc_pcn.references.measure import Cost, ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic

MAX_RANK = 2048  # an eigendecomposition of this order takes seconds


@dataclass(eq=False)
class Reference(ReferenceMeasure):
    """A Gaussian approximation of the posterior of the whitened coefficients.

    The prior of those coefficients is N(0, I). The coefficients of a step's Gaussian variables
    are flattened and joined in the order of ``step.vars``, followed by those of any other
    inputs of a black box.

    Parameters
    ----------
    mean : array of shape (n_modes,)
        The mean, the paper's m.
    variances : array of shape (n_modes,) or (rank,)
        The variance of each coefficient, the paper's d, or along each of ``directions``.
    directions : array of shape (rank, n_modes), optional
        Orthonormal rows. The variance is 1, the prior's, in every direction at right angles to
        them.
    """

    name = "eigen"

    mean: np.ndarray
    variances: np.ndarray
    directions: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.mean = np.ascontiguousarray(self.mean, dtype=float)
        self.variances = np.ascontiguousarray(self.variances, dtype=float)
        if self.directions is not None:
            self.directions = np.ascontiguousarray(self.directions, dtype=float)

    @classmethod
    def of(cls, quadratic: Quadratic, field_map: FieldMap) -> "Reference":
        if quadratic.cache.get("eigenpairs", [None])[0] is not field_map:
            factor = replace(quadratic, weight=1.0).whitened_root(field_map)
            quadratic.cache["eigenpairs"] = (
                field_map,
                *_leading_eigenpairs(factor, quadratic.threshold),
            )
        _, curvatures, directions = quadratic.cache["eigenpairs"]
        reference = cls(np.empty(0), 1 / (1 + quadratic.weight * curvatures), directions)
        # The mean is on all modes: it is Bᵀ of a field, so in the Cameron–Martin space.
        reference.settle(quadratic, field_map, curvatures.max(initial=0))
        return reference

    @classmethod
    def cost(cls, field_map: FieldMap, rank: int | None) -> Cost | None:
        """Transitions are compiled, and share their products, so there is no overhead."""
        n, r = field_map.n_modes, field_map.size if rank is None else rank
        if min(r, n) > MAX_RANK:
            return None
        solve = 4 * min(r, n) * n
        return Cost(3 * r**2 * n + 40 * min(r, n) ** 3 + r * field_map.cost + 1e7, solve, 0)

    @property
    def marginal_variances(self) -> np.ndarray:
        """The variance of each coefficient."""
        if self.directions is None:
            return self.variances
        return 1 + np.einsum("r,rk,rk->k", self.variances - 1, self.directions, self.directions)

    @property
    def log_determinant(self) -> float:  # type: ignore[override]
        return float(np.log(self.variances).sum() / 2)

    @property
    def n_active(self) -> int:
        return int(np.count_nonzero(self.variances != 1))

    @property
    def n_informed(self) -> float:
        return float(np.sum(1 - self.variances))

    def stretch(self, rows: np.ndarray, power: float) -> np.ndarray:
        """Multiply by a power of the covariance."""
        if self.directions is None:
            return rows * self.variances**power
        along = project(self.directions, rows) * (self.variances**power - 1)
        return rows + along @ self.directions

    def colour(self, z: np.ndarray) -> np.ndarray:
        return self.mean + self.stretch(z, 0.5)

    def whiten(self, coeffs: np.ndarray) -> np.ndarray:
        return self.stretch(coeffs - self.mean, -0.5)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        return self.stretch(gradient, 0.5)

    def coordinates(self, field_map: FieldMap, scope: Scope, is_final: bool) -> Coordinates:
        is_worth_it = is_final and field_map.is_dense and self.directions is not None
        return (DenseLifting if is_worth_it else Lifting)(self, field_map, scope)


def prior_reference(n_modes: int) -> Reference:
    return Reference(np.zeros(n_modes), np.ones(n_modes))


def _leading_eigenpairs(factor: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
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


def check_reference(reference: Reference, n_modes: int) -> None:
    """Refuse a user's reference that would make the chain inexact or that does not fit."""
    if not isinstance(reference, Reference):
        raise TypeError(
            f"`reference` is a {type(reference).__name__}. Pass a pymc_pcn.Reference, such as "
            "the `reference` attribute of a tuned step."
        )
    mean, variances, directions = reference.mean, reference.variances, reference.directions
    rank = n_modes if directions is None else len(directions)
    fits = directions is None or directions.shape == (rank, n_modes)
    if not fits or mean.shape != (n_modes,) or variances.shape != (rank,):
        raise ValueError(
            f"The step updates {n_modes} coefficients, but the reference has a mean of shape "
            f"{mean.shape}, variances of shape {variances.shape} and directions of shape "
            f"{getattr(directions, 'shape', None)}. Give one mean for each coefficient, and one "
            "variance for each coefficient or for each row of `directions`."
        )
    if not (np.isfinite(mean).all() and np.isfinite(variances).all() and (variances > 0).all()):
        raise ValueError("A reference needs a finite mean and finite, positive variances.")
    if directions is not None and not np.allclose(
        directions @ directions.T, np.eye(rank), rtol=0, atol=1e-8
    ):
        raise ValueError(
            "The rows of the reference's `directions` are not orthonormal. Orthonormalise them "
            "in float64, for instance with numpy.linalg.qr."
        )

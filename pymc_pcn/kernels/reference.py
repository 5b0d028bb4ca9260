"""The Gaussian measure that proposals leave invariant."""

from dataclasses import dataclass

import numpy as np


@dataclass(eq=False)
class Reference:
    """A Gaussian approximation of the posterior of the whitened coefficients.

    The prior of those coefficients is N(0, I). The coefficients of a step's Gaussian variables
    are flattened and joined in the order of ``step.vars``.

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

    mean: np.ndarray
    variances: np.ndarray
    directions: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.mean = np.ascontiguousarray(self.mean, dtype=float)
        self.variances = np.ascontiguousarray(self.variances, dtype=float)
        if self.directions is not None:
            self.directions = np.ascontiguousarray(self.directions, dtype=float)

    @property
    def marginal_variances(self) -> np.ndarray:
        """The variance of each coefficient."""
        if self.directions is None:
            return self.variances
        return 1 + np.einsum("r,rk,rk->k", self.variances - 1, self.directions, self.directions)


def prior_reference(n_modes: int) -> Reference:
    return Reference(np.zeros(n_modes), np.ones(n_modes))


def project(directions: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    return rows if directions is None else rows @ directions.T


def embed(directions: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    return rows if directions is None else rows @ directions


def stretch(reference: Reference, rows: np.ndarray, power: float) -> np.ndarray:
    """Multiply by a power of the reference's covariance."""
    factors, directions = reference.variances**power, reference.directions
    if directions is None:
        return rows * factors
    return rows + (rows @ directions.T * (factors - 1)) @ directions


def count_active(reference: Reference) -> int:
    """The number of directions in which the variance is not the prior's."""
    return int(np.count_nonzero(reference.variances != 1))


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

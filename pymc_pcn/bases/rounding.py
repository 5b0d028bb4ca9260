"""Tell a dense covariance's rounding from its faults, and from terms that rounding would lose."""

from typing import Any

import numpy as np
import scipy.linalg

from pymc_pcn.bases.covariance import JITTER, accurate
from pymc_pcn.symbolic.values import typical

# The share of a term's variance, or of a point's, that a cut or a nugget may change.
LOSS = 1e-3
# Rounding allowed in squared distances, in lengthscales, when the covariance is fixed.
DISTANCE_ERROR = 1e-7
SWAMPED = (
    "The terms of this covariance differ so much in size that the smaller is lost in the rounding "
    "of the larger. If it has a Linear or Polynomial term, centre and scale the inputs, or set `c` "
    "to their mean. Otherwise give each term its own KLPrior and add the fields."
)
# Relative asymmetry, or negative eigenvalue, beyond which rounding is not the explanation.
_ROUNDING = 1e-5


def eigenpairs(matrix: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the weighted matrix's decreasing eigenpairs, and how many are above rounding."""
    if not np.isfinite(matrix).all():
        raise ValueError(
            "The covariance function gave NaN or infinite values. Check that its lengthscale "
            "and other parameters are finite and positive."
        )
    asymmetry = np.abs(matrix - matrix.T).max()
    if asymmetry > _ROUNDING * np.abs(matrix).max():
        raise ValueError(
            f"The covariance matrix is not symmetric: it differs from its transpose by up to "
            f"{asymmetry:.3g}. Pass the covariance itself, not a factor of it; if the difference "
            "is rounding error, pass (K + K.T) / 2."
        )
    root = np.sqrt(weights)
    weighted = (matrix + matrix.T) * (root / 2) * root[:, None]
    values, vectors = scipy.linalg.eigh(
        weighted.T, driver="evd", overwrite_a=True, check_finite=False
    )
    lowest, highest = values[0], values[-1]
    if lowest < -_ROUNDING * abs(highest):
        raise ValueError(
            f"The covariance is not positive semi-definite: its eigenvalues run from {lowest:.3g} "
            f"to {highest:.3g}. Check the signs of its terms and that the kernel is valid in this "
            "number of dimensions."
        )
    if highest <= 0:
        raise ValueError("The covariance is zero everywhere. Give it a positive variance.")
    # A negative eigenvalue is pure error, so it measures the error in the positive ones too.
    noise = max(len(values) * np.finfo(float).eps * highest, -lowest)
    return values[::-1], vectors[:, ::-1], int((values > noise).sum())


def values_of(matrices: list) -> list[np.ndarray]:
    return typical([accurate(matrix, DISTANCE_ERROR) for matrix in matrices]) if matrices else []


def is_swamping(error: float, summands: list, lost: Any = None, matrix: Any = None) -> bool:
    """Whether a term has variance in the `lost` directions, or where `error` distorts `matrix`."""
    for term in summands:
        term = np.broadcast_to(term, (len(matrix if lost is None else lost),) * 2)
        size = np.diagonal(term).mean()
        if not 0 < LOSS * size < error or (size <= JITTER and not np.triu(term, 1).any()):
            continue
        if lost is None:
            lost = scipy.linalg.eigh(matrix, subset_by_value=(-np.inf, error / LOSS))[1]
        if (term @ lost * lost).sum() > LOSS * np.trace(term):
            return True
    return False


def hides_a_term(values: np.ndarray, kept: int) -> bool:
    """Whether the cut eigenvalues are a term of their own: far below the rest, yet not rounding."""
    cut = values[kept:]
    real = cut > max(-10 * cut[-1], JITTER * len(values), np.finfo(float).eps * values[0])
    return bool(real.sum() > 2 and values[kept - 1] > 1e4 * cut[0])

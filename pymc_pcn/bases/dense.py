"""The basis of any covariance at scattered inputs, by dense linear algebra."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike
from pymc.gp import cov as gp
from pymc.gp.cov import BaseCovariance
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_pcn.bases import checks
from pymc_pcn.bases.graphs import (
    as_floatX,
    evaluate,
    is_constant,
    random_parameters,
    safe_sqrt,
    shape_of,
)
from pymc_pcn.bases.matrix import MatrixBasis, canonical

# Fraction of the mean variance added to the diagonal before a Cholesky factorisation.
NUGGET = {"float64": 1e-8, "float32": 1e-4}
# Relative asymmetry, or negative eigenvalue, beyond which rounding is not the explanation.
_ROUNDING = 1e-5
# The matrix, its eigenvectors, LAPACK's workspace and the scaled modes exist at one time.
_MATRICES_HELD = 5

_same_size = CheckAndRaise(
    ValueError,
    "pm.set_data changed the number of points of a DenseBasis. Build a new model, or use "
    "pymc_pcn.conditional to predict at new inputs.",
)


class DenseBasis(MatrixBasis):
    """The eigenbasis of a covariance function at `X`, or of a covariance matrix.

    Numerically zero eigenvalues are dropped, so a singular covariance needs no jitter.

    If the covariance depends on random variables or on ``pm.Data``, the basis is its Cholesky
    factor instead, because eigenvectors are not continuous in the parameters. The diagonal then
    gains 1e-8 of its mean (1e-4 for a float32 matrix), and a failed factorisation gives NaN.

    Parameters
    ----------
    cov
        A ``pm.gp.cov`` function, or a symmetric positive semi-definite matrix.
    X
        Inputs of the covariance function, of shape ``(n_points, input_dim)`` or ``(n_points,)``.
    weights
        Positive quadrature weights, one a point. Modes and eigenvalues then approximate those of
        the covariance operator, whatever the mesh. The prior changes only if `rank` truncates it.
    rank
        Keep at most this many leading modes. Needs a fixed covariance.
    """

    def __init__(
        self,
        cov: BaseCovariance | ArrayLike | TensorVariable,
        X: ArrayLike | TensorVariable | None = None,
        *,
        weights: ArrayLike | None = None,
        rank: int | None = None,
    ) -> None:
        self._cov: Any = None
        self._X: Any = None
        if X is not None:
            checks.require_covariance_function(cov)
            self._cov = cov
            points = checks.as_points(X, "X", getattr(cov, "input_dim", None))
            n = shape_of(points)[0]
            _require_memory(n)
            self._origin = _origin(cov, points)
            self._X = points - self._origin
            matrix = pt.as_tensor_variable(self._cov(self._X))
        else:
            matrix = _as_square_matrix(cov)
            n = shape_of(matrix)[0]
        self._weights = _as_weights(weights, n)
        if rank is not None:
            rank = checks.positive_integer(rank, "rank")

        if is_constant(matrix):
            values = matrix if isinstance(matrix, np.ndarray) else evaluate(matrix)
            self._eigenvalues, modes = _eigenpairs(values, self._weights, rank)
            self._set_matrix(modes * np.sqrt(self._eigenvalues), modes.shape)
        elif rank is not None:
            raise ValueError(
                "`rank` needs a fixed covariance, but this one depends on random variables or "
                "pm.Data, and its leading modes change with them. Drop `rank`, pass plain "
                "numbers, or use DNABasis or pm.gp.HSGP, whose modes are fixed."
            )
        else:
            self._set_matrix(_cholesky(matrix, n), (n, n))

    def predict(
        self, coeffs: TensorVariable, Xnew: ArrayLike | TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        if self._cov is None:
            raise TypeError(
                "This DenseBasis was built from a matrix, which says nothing about new inputs. "
                "Build it as DenseBasis(cov, X) from a covariance function."
            )
        points = checks.as_points(Xnew, "Xnew", shape_of(self._X)[1]) - self._origin
        n_new = shape_of(points)[0]
        checks.require_memory(
            _MATRICES_HELD * n_new * (n_new + self.shape[0]),
            f"The joint conditional at {n_new:,} points",
            "Predict at fewer points at a time.",
        )
        # Condition on the coefficients, not the field: their covariance is the identity however
        # singular or truncated the field's is. `gain` is Cov(new values, coefficients).
        cross = self._cov(points, self._X)
        if self.is_fixed:
            gain = pt.dot(cross, self._weights[:, None] * self._matrix / self._eigenvalues)
        else:
            gain = pt.linalg.solve_triangular(self._matrix, cross.T, lower=True).T
        variances, directions = pt.linalg.eigh(self._cov(points) - pt.dot(gain, gain.T))
        root = directions * safe_sqrt(variances)
        if is_constant(root):
            gain, root = evaluate(gain), evaluate(root)
        return pt.dot(as_floatX(gain), coeffs), as_floatX(root)


def _require_memory(n: int) -> None:
    checks.require_memory(
        _MATRICES_HELD * n * n,
        f"A DenseBasis on {n:,} points",
        "Use DNABasis or CirculantBasis on a grid, MeshBasis on a mesh, or pm.gp.HSGP.",
    )


def _origin(cov: BaseCovariance, points: np.ndarray | TensorVariable) -> np.ndarray:
    """Return a shift of the inputs that leaves the covariance unchanged and makes it accurate.

    PyMC finds distances as ``x² - 2xy + y²``. For years or map coordinates the rounding in that
    is enough to make a smooth kernel indefinite.
    """
    if not _ignores_shifts(cov) or (not is_constant(points) and random_parameters(points)):
        return np.zeros(shape_of(points)[1])
    return (points if isinstance(points, np.ndarray) else evaluate(points)).mean(axis=0)


def _ignores_shifts(cov: Any) -> bool:
    if isinstance(cov, gp.Combination):
        kernels = (term for term in cov._factor_list if isinstance(term, BaseCovariance))
        return all(map(_ignores_shifts, kernels))
    return isinstance(cov, gp.Stationary | gp.Constant | gp.WhiteNoise)


def _as_square_matrix(cov: Any) -> np.ndarray | TensorVariable:
    if callable(cov):
        raise TypeError("A covariance function needs its inputs: DenseBasis(cov, X).")
    if (isinstance(cov, np.ndarray) or scipy.sparse.issparse(cov)) and cov.ndim == 2:
        _require_memory(min(cov.shape))  # before the copy below
    matrix = checks.array_or_graph(cov.toarray() if scipy.sparse.issparse(cov) else cov, "cov")
    shape = shape_of(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or 0 in shape:
        raise ValueError(
            f"A covariance matrix must be square, but `cov` has shape {shape}. For a covariance "
            "function use DenseBasis(cov, X)."
        )
    _require_memory(shape[0])
    return matrix


def _as_weights(weights: ArrayLike | None, n: int) -> np.ndarray:
    if weights is None:
        return np.ones(n)
    array = checks.finite_array(weights, "weights")
    if array.shape != (n,):
        raise ValueError(f"`weights` must have shape ({n},), one a point, not {array.shape}.")
    if array.min() <= 0:
        raise ValueError(f"`weights` must be positive, but the smallest is {array.min():.3g}.")
    return array


def _eigenpairs(
    matrix: np.ndarray, weights: np.ndarray, rank: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return decreasing eigenvalues, and modes orthonormal under `weights`."""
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
    keep = np.flatnonzero(values > noise)[::-1][:rank]
    return values[keep], canonical(values[keep], vectors[:, keep] / root[:, None])


def _cholesky(matrix: TensorVariable, n: int) -> TensorVariable:
    nugget = NUGGET.get(matrix.dtype, NUGGET["float64"])
    if matrix.type.shape != (n, n):
        matrix = pt.specify_shape(_same_size(matrix, pt.eq(matrix.shape[0], n)), (n, n))
    matrix = matrix.astype("float64")
    return pt.linalg.cholesky(matrix + nugget * pt.diagonal(matrix).mean() * pt.eye(n))

"""The basis of any covariance at scattered inputs, by dense linear algebra."""

from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike
from pymc.gp.cov import BaseCovariance
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_pcn.bases.covariance import (
    JITTER,
    accurate,
    has_own_code,
    holds_array,
    ignores_shifts,
    terms,
)
from pymc_pcn.bases.matrix import MatrixBasis, canonical
from pymc_pcn.bases.rounding import (
    DISTANCE_ERROR,
    LOSS,
    SWAMPED,
    eigenpairs,
    hides_a_term,
    is_swamping,
    values_of,
)
from pymc_pcn.inputs import checks
from pymc_pcn.symbolic.values import (
    as_floatX,
    evaluate,
    is_constant,
    random_parameters,
    safe_sqrt,
    shape_of,
    typical,
)

# Fraction of the mean variance added to the diagonal before a Cholesky factorisation.
NUGGET = {"float64": 1e-8, "float32": 1e-4}
# The fraction when that would swamp a term of a sum. Less would not cover the rounding.
_LEAST_NUGGET = 1e-12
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
    A sum whose smaller term would be lost in the rounding of a larger one is refused.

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
        self._dual: np.ndarray | None = None
        if X is not None:
            checks.require_covariance_function(cov)
            self._cov = cov
            points = checks.as_points(X, "X", getattr(cov, "input_dim", None))
            n = shape_of(points)[0]
            _require_memory(n)
            self._X, self._origin = points, _origin(cov, points)
            shifted = points - self._origin
            matrix = pt.as_tensor_variable(self._cov(shifted))
            summands = [term(shifted) if callable(term) else term for term in terms(cov)]
        else:
            matrix = _as_square_matrix(cov)
            n, summands = shape_of(matrix)[0], terms(cov)
        self._weights = _as_weights(weights, n)
        if rank is not None:
            rank = checks.positive_integer(rank, "rank")

        summands = summands if len(summands) > 1 else []
        if is_constant(matrix):
            if not isinstance(matrix, np.ndarray):
                matrix = evaluate(accurate(matrix, DISTANCE_ERROR))
            self._diagonalise(matrix, summands, rank)
        elif rank is not None:
            raise ValueError(
                "`rank` needs a fixed covariance, but this one depends on random variables or "
                "pm.Data, and its leading modes change with them. Drop `rank`, pass plain "
                "numbers, or use DNABasis or pm.gp.HSGP, whose modes are fixed."
            )
        else:
            self._set_matrix(self._factorise(matrix, summands, n), (n, n))

    def _diagonalise(self, matrix: np.ndarray, summands: list, rank: int | None) -> None:
        values, vectors, kept = eigenpairs(matrix, self._weights)
        root, variances = np.sqrt(self._weights)[:, None], np.diagonal(matrix)
        if kept < min(len(values), rank or np.inf):
            cut, noise = vectors[:, kept:], np.abs(values[kept:]).max() / self._weights.mean()
            if is_swamping(noise, values_of(summands), cut):
                raise ValueError(SWAMPED)
            lost = np.abs(variances - np.square(vectors[:, :kept] / root) @ values[:kept])
            if self._is_graded(variances, lost):
                return self._diagonalise_graded(matrix, rank)
            if not summands and hides_a_term(values, kept):
                raise ValueError(SWAMPED)
        self._eigenvalues = values[:kept][:rank]
        modes = canonical(self._eigenvalues, vectors[:, :kept][:, :rank] / root)
        self._set_matrix(modes * np.sqrt(self._eigenvalues), modes.shape)

    def _diagonalise_graded(self, matrix: np.ndarray, rank: int | None) -> None:
        """Factor the correlations, in which every point counts alike, then rotate to the modes."""
        sd = np.sqrt(np.where(np.diagonal(matrix) > 0, np.diagonal(matrix), 1e-300))[:, None]
        values, vectors, kept = eigenpairs(matrix / sd / sd.T, np.ones(len(sd)))
        values = values[:kept]
        factor = canonical(values, vectors[:, :kept]) * np.sqrt(values)
        weighted = np.sqrt(self._weights)[:, None] * sd * factor
        rotation = scipy.linalg.svd(weighted, full_matrices=False, lapack_driver="gesvd")[2]
        sizes = np.square(weighted @ rotation.T).sum(axis=0)
        order = np.argsort(-sizes, kind="stable")[:rank]
        self._eigenvalues, rotation = sizes[order], canonical(sizes[order], rotation[order].T)
        self._dual = factor / values / sd @ rotation
        self._set_matrix(sd * factor @ rotation, self._dual.shape)

    def _is_graded(self, variances: np.ndarray, error: np.ndarray | float) -> bool:
        """Whether `error` is too much for the points of least variance."""
        hurt = (error > LOSS * variances) & (variances > 1e-30 * min(1, variances.max()))
        if variances.min() < 0 or not hurt.any():  # a negative one shows that they are rounding
            return False
        # Where a kernel fades to zero the error is harmless. Points on a scale of their own differ.
        apart = hurt.sum() > 1 and not ((variances < 1e3 * variances[hurt].max()) & ~hurt).any()
        return bool(self._cov is None or apart or (error * hurt).max() > JITTER)

    def _factorise(self, matrix: TensorVariable, summands: list, n: int) -> TensorVariable:
        nugget = NUGGET.get(matrix.dtype, NUGGET["float64"])
        graded, single = False, matrix.dtype == "float32"
        values, *others = values_of([matrix, *summands]) or [np.array(np.nan)]
        if np.isfinite(values).all():
            mean = np.diagonal(values).mean()

            def swamps(nugget: float) -> bool:
                return is_swamping(nugget * mean, others, matrix=values)

            # Single precision leaves no room for a smaller nugget, so only gross errors count.
            if swamps(nugget / 100 if single else nugget):
                if single or swamps(_LEAST_NUGGET):
                    raise ValueError(SWAMPED)
                nugget = _LEAST_NUGGET
            graded = self._is_graded(np.diagonal(values), nugget * mean)

        movable = self._cov is not None and _can_move(self._X) and not _can_move(self._origin)
        matrix = accurate(matrix, nugget / 100, centre=movable)
        if matrix.type.shape != (n, n):
            matrix = pt.specify_shape(_same_size(matrix, pt.eq(matrix.shape[0], n)), (n, n))
        matrix = matrix.astype("float64")
        # The tiny constant keeps a point of zero variance from failing the factorisation.
        size = pt.diagonal(matrix) + 1e-100 if graded else pt.diagonal(matrix).mean()
        return pt.linalg.cholesky(matrix + nugget * size * pt.eye(n))

    def predict(
        self, coeffs: TensorVariable, Xnew: ArrayLike | TensorVariable, joint: bool = True
    ) -> tuple[TensorVariable, TensorVariable]:
        """Unless it is `joint`, the root is a vector of standard deviations."""
        if self._cov is None:
            raise TypeError(
                "This DenseBasis was built from a matrix, which says nothing about new inputs. "
                "Build it as DenseBasis(cov, X) from a covariance function."
            )
        if holds_array(self._cov):
            raise TypeError(
                "This covariance includes an array with values for the points of `X`, which says "
                "nothing about new inputs. Write it as a kernel, such as pm.gp.cov.ScaledCov."
            )
        points = checks.as_points(Xnew, "Xnew", shape_of(self._X)[1])
        n_new = shape_of(points)[0]
        checks.require_memory(
            _MATRICES_HELD * n_new * (n_new * joint + self.shape[0]),
            f"The {'joint ' * joint}conditional at {n_new:,} points",
            "Predict at fewer points at a time" + ", or pass joint=False" * joint + ".",
        )
        origin = self._origin
        if has_own_code(self._cov):  # a shift that suits `X` may not suit `Xnew`
            origin = _origin(self._cov, pt.concatenate([self._X, points]))
        # Condition on the coefficients, not the field: their covariance is the identity however
        # singular or truncated the field's is. `gain` is Cov(new values, coefficients).
        mend = partial(accurate, limit=_LEAST_NUGGET, centre=_can_move(points))
        cross = mend(self._cov(points - origin, self._X - origin))
        if self._dual is not None:
            gain = pt.dot(cross, self._dual)
        elif self.is_fixed:
            gain = pt.dot(cross, self._weights[:, None] * self._matrix / self._eigenvalues)
        else:
            gain = pt.linalg.solve_triangular(self._matrix, cross.T, lower=True).T
        if joint:
            root = _root_of_rest(mend(self._cov(points - origin)), gain)
        else:
            root = safe_sqrt(self._cov(points - origin, diag=True) - pt.square(gain).sum(axis=1))
        if is_constant(root):
            gain, root = evaluate(gain), evaluate(root)
        return pt.dot(as_floatX(gain), coeffs), as_floatX(root)


def _root_of_rest(covariance: TensorVariable, gain: TensorVariable) -> TensorVariable:
    # Points of far smaller variance than the rest would be lost in their rounding.
    sd = pt.sqrt(pt.diagonal(covariance) + 1e-100)
    sd = pt.switch(sd.min() < 1e-4 * sd.max(), sd, 1.0)[:, None]
    variances, directions = pt.linalg.eigh((covariance - pt.dot(gain, gain.T)) / sd / sd.T)
    return sd * directions * safe_sqrt(variances)


def _require_memory(n: int) -> None:
    checks.require_memory(
        _MATRICES_HELD * n * n,
        f"A DenseBasis on {n:,} points",
        "Use GMRF(name, Vecchia(cov, X)), DNABasis on a grid, SPDE on a mesh, or pm.gp.HSGP.",
    )


def _can_move(points: np.ndarray | TensorVariable) -> bool:
    return not is_constant(points) and not random_parameters(points)


def _origin(cov: BaseCovariance, points: np.ndarray | TensorVariable) -> Any:
    """Return a shift of the inputs that leaves the covariance unchanged and makes it accurate."""
    if not ignores_shifts(cov) or not (is_constant(points) or _can_move(points)):
        return 0.0
    if not has_own_code(cov):
        return points.mean(axis=0)
    # A subclass of Stationary need not be stationary: distance on a sphere is not.
    if not is_constant(points):
        return 0.0
    points = points if isinstance(points, np.ndarray) else evaluate(points)
    origin = points.mean(axis=0)
    shifts = (0.0, 1e-11 * origin, origin)  # the small one shows the kernel's own rounding
    matrices = [accurate(cov(points - by), 1e-12) for by in shifts]
    given, nudged, centred = typical(matrices) or np.full(3, np.nan)
    slack = 1e-9 * np.abs(given) + 10 * np.abs(nudged - given).max()
    return origin if (np.abs(centred - given) <= slack).all() else 0.0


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

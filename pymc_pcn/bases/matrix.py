"""A basis held as an explicit matrix of modes."""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_pcn.bases.base import Basis
from pymc_pcn.inputs.checks import array_or_graph
from pymc_pcn.symbolic.values import as_floatX, is_constant, safe_sqrt, shape_of

_LARGEST_GROUP = 64  # larger ones, as for white noise, are left as they come


class MatrixBasis(Basis):
    """Your own modes: the field is ``vectors @ (sqrt(eigenvalues) * coeffs)``.

    Parameters
    ----------
    vectors
        Shape ``(n_points, n_modes)``, one mode a column. They need not be orthogonal.
    eigenvalues
        Prior variance of each mode. Fixed modes are sorted so that it decreases. If either
        argument depends on other variables of the model, the given order is kept.
    """

    def __init__(
        self, vectors: ArrayLike | TensorVariable, eigenvalues: ArrayLike | TensorVariable
    ) -> None:
        modes = array_or_graph(vectors, "vectors")
        variances = array_or_graph(eigenvalues, "eigenvalues")
        shape = shape_of(modes)
        if len(shape) != 2 or 0 in shape or shape_of(variances) != shape[1:]:
            raise ValueError(
                "`vectors` must have shape (n_points, n_modes), one mode a column, and "
                f"`eigenvalues` shape (n_modes,), but they have {shape} and {shape_of(variances)}."
            )
        if is_constant(variances) and variances.min() < 0:
            raise ValueError(
                f"`eigenvalues` are variances, but the smallest is {variances.min():.3g}. "
                "Drop the negative ones, or set them to zero if they are rounding error."
            )
        if is_constant(modes) and is_constant(variances):
            order = np.argsort(-variances, kind="stable")
            self._eigenvalues = variances[order]
            self._set_matrix(modes[:, order] * np.sqrt(self._eigenvalues), shape)
        else:
            variances = pt.as_tensor_variable(variances)
            scale = pt.switch(pt.lt(variances, 0), np.nan, safe_sqrt(variances))
            self._set_matrix(scale * modes, shape)

    def _set_matrix(self, matrix: np.ndarray | TensorVariable, shape: tuple[int, ...]) -> None:
        self.shape, self.n_modes = shape[:1], shape[1]
        self.is_fixed = isinstance(matrix, np.ndarray)
        self._matrix = (
            np.ascontiguousarray(matrix) if self.is_fixed else pt.specify_shape(matrix, shape)
        )

    def expand(self, coeffs: TensorVariable) -> TensorVariable:
        return pt.dot(as_floatX(self._matrix), coeffs)

    def _apply(self, coeffs: np.ndarray) -> np.ndarray:
        return coeffs @ self._matrix.T

    def _adjoint(self, field: np.ndarray) -> np.ndarray:
        return field @ self._matrix


def canonical(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Eigenvectors, for sorted `values`, that do not depend on the eigensolver's whims."""
    # A symmetric grid repeats eigenvalues, and any rotation of their vectors would do.
    gaps = np.abs(np.diff(values)) > 1e-10 * np.abs(values[1:])
    vectors = vectors.copy()
    for group in np.split(np.arange(values.size), np.flatnonzero(gaps) + 1):
        if 1 < group.size <= _LARGEST_GROUP:
            probes = np.random.default_rng(0).standard_normal((len(vectors), group.size))
            vectors[:, group] = vectors[:, group] @ np.linalg.qr(vectors[:, group].T @ probes)[0]
    # The first large entry decides. The largest would not: symmetric domains tie it in pairs.
    size = np.abs(vectors)
    first = np.argmax(size > 0.37 * size.max(axis=0), axis=0)
    return vectors * np.sign(vectors[first, np.arange(vectors.shape[1])])

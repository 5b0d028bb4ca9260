"""The interface that every basis shares."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable


class Basis(ABC):
    """A linear map ``B`` such that ``B ξ`` has the prior's covariance when ``ξ ~ N(0, I)``.

    Attributes
    ----------
    shape
        Shape of the field.
    n_modes
        Length of the coefficient vector ``ξ``.
    is_fixed
        False when the covariance depends on random variables or on ``pm.Data``. The basis then
        exists only as a graph: `expand` works, and the NumPy members raise.
    """

    shape: tuple[int, ...]
    n_modes: int
    is_fixed: bool
    _eigenvalues: np.ndarray

    @property
    def eigenvalues(self) -> np.ndarray:
        """Prior variance of each mode, in decreasing order."""
        self._require_fixed("eigenvalues")
        return self._eigenvalues

    def apply(self, coeffs: ArrayLike) -> np.ndarray:
        """Return ``B ξ``, mapping ``(..., n_modes)`` to ``(..., *shape)``."""
        self._require_fixed("apply")
        return self._apply(_with_trailing_shape(coeffs, (self.n_modes,), "coeffs"))

    def adjoint(self, field: ArrayLike) -> np.ndarray:
        """Return ``Bᵀ u``, mapping ``(..., *shape)`` to ``(..., n_modes)``."""
        self._require_fixed("adjoint")
        return self._adjoint(_with_trailing_shape(field, self.shape, "field"))

    @abstractmethod
    def expand(self, coeffs: TensorVariable) -> TensorVariable:
        """Return the graph of ``B ξ`` for one coefficient vector.

        The samplers recognise two forms, ``dot(matrix, coeffs)`` and
        ``LinearMap(transform)(scale * coeffs)``.
        """

    def predict(
        self, coeffs: TensorVariable, Xnew: ArrayLike | TensorVariable
    ) -> tuple[TensorVariable, TensorVariable | None]:
        """Return the centred field's mean at `Xnew` given `coeffs`, and a root of its covariance.

        The root is None when the coefficients determine the field everywhere.
        """
        raise TypeError(
            f"A {type(self).__name__} knows its modes only at its own nodes, so it cannot predict "
            "at new inputs. Multiply the field by an interpolation matrix of your own, or use "
            "DenseBasis(cov, X)."
        )

    @abstractmethod
    def _apply(self, coeffs: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _adjoint(self, field: np.ndarray) -> np.ndarray: ...

    def _require_fixed(self, member: str) -> None:
        if not self.is_fixed:
            raise ValueError(
                f"{type(self).__name__}.{member} needs a fixed covariance, but this one depends "
                "on random variables or pm.Data. Build a basis with numbers for its parameters, "
                "or get the field from pm.compute_deterministics."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, n_modes={self.n_modes})"


def _with_trailing_shape(values: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = np.asarray(values, dtype=np.float64)
    if array.shape[-len(shape) :] != shape:
        raise ValueError(f"The shape of `{name}` must end in {shape}, but is {array.shape}.")
    return array

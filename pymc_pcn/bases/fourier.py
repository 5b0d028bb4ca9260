"""Fast transforms between real Fourier coefficients and a corner of a periodic grid.

Both grid bases are a Fourier series on a torus of ``2 * half`` nodes an axis, read off at its
first ``n <= half + 1`` nodes. Along an axis the modes are ``1``, ``√2 cos(π m k / half)`` and
``√2 sin(π m k / half)`` for ``0 < m < half``, and optionally the Nyquist mode ``(-1)^k``.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.fft
from pytensor.tensor import TensorVariable

from pymc_pcn.symbolic.linear_map import LinearMap

# Up to this many nodes, a matrix product along an axis is faster than an FFT.
DENSE_NODES = 72


class FourierAxis:
    """The transform along the middle axis of a 3-D array. Cosines come first, then sines."""

    def __init__(self, n: int, half: int, nyquist: bool) -> None:
        self.n, self.half = n, half
        self.n_cosines = half + nyquist
        self.frequencies = np.r_[0 : self.n_cosines, 1:half]
        self.size = len(self.frequencies)
        self._amplitudes = np.where(self.frequencies % half == 0, 1.0, math.sqrt(2))
        self._matrix = self.modes_at(np.arange(n)) if n <= DENSE_NODES else None

    def modes_at(self, position: Any) -> Any:
        """Return every mode, one a column, at positions counted in nodes (array or graph)."""
        phase = np.where(np.arange(self.size) < self.n_cosines, 0.0, np.pi / 2)
        angle = position[:, None] * (np.pi / self.half * self.frequencies) - phase
        return (
            np.cos(angle) if isinstance(angle, np.ndarray) else pt.cos(angle)
        ) * self._amplitudes

    def apply(self, x: np.ndarray) -> np.ndarray:
        if self._matrix is not None:
            return _multiply(self._matrix, x)
        half, split = self.half, self.n_cosines
        spectrum = np.empty((x.shape[0], half + 1, x.shape[2]), dtype=complex)
        np.multiply(x[:, 1:half], math.sqrt(0.5), out=spectrum.real[:, 1:half])
        np.multiply(x[:, split:], -math.sqrt(0.5), out=spectrum.imag[:, 1:half])
        spectrum[:, 0] = x[:, 0]
        spectrum[:, half] = x[:, half] if split > half else 0.0
        return scipy.fft.irfft(spectrum, axis=1, norm="forward", overwrite_x=True)[:, : self.n]

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        if self._matrix is not None:
            return _multiply(self._matrix.T, y)
        half, split = self.half, self.n_cosines
        spectrum = scipy.fft.rfft(y, n=2 * half, axis=1)
        x = np.empty((y.shape[0], self.size, y.shape[2]))
        np.multiply(spectrum.real[:, :split], self._amplitudes[:split, None], out=x[:, :split])
        np.multiply(spectrum.imag[:, 1:half], -math.sqrt(2), out=x[:, split:])
        return x


class FourierTransform:
    """The tensor product of `axes`. Coefficient ``i`` belongs to its flattened mode ``order[i]``.

    Every column has a mean square of about one over the grid.
    """

    def __init__(self, axes: Sequence[FourierAxis], order: np.ndarray) -> None:
        self.axes = tuple(axes)
        self.shape = tuple(axis.n for axis in axes)
        self.n_modes = len(order)
        self._sizes = tuple(axis.size for axis in axes)
        self._order = order
        self._rank = np.empty_like(order)
        self._rank[order] = np.arange(len(order))

    def apply(self, coeffs: np.ndarray) -> np.ndarray:
        batch = coeffs.shape[:-1]
        x = coeffs.take(self._rank, axis=-1)
        # The contiguous axis goes first, while the array is at its largest.
        for i in reversed(range(len(self.axes))):
            before, after = math.prod(batch + self._sizes[:i]), math.prod(self.shape[i + 1 :])
            x = self.axes[i].apply(x.reshape(before, self._sizes[i], after))
        return np.ascontiguousarray(x).reshape(batch + self.shape)

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        batch = field.shape[: -len(self.shape)]
        for i, axis in enumerate(self.axes):
            before, after = math.prod(batch + self._sizes[:i]), math.prod(self.shape[i + 1 :])
            field = axis.adjoint(field.reshape(before, axis.n, after))
        return field.reshape(*batch, self.n_modes).take(self._order, axis=-1)

    def sum_at(self, coeffs: TensorVariable, positions: TensorVariable) -> TensorVariable:
        """Return the graph of the series at any positions, one a row, counted in nodes."""
        first, *others = (axis.modes_at(positions[:, i]) for i, axis in enumerate(self.axes))
        total = pt.tensordot(first, coeffs[self._rank].reshape(self._sizes), axes=1)
        for modes in others:
            total = (total * pt.shape_padright(modes, total.ndim - 2)).sum(axis=1)
        return total


class CosineTransform:
    """From one quadrant of an even sequence on the torus, flattened, to that of its DFT."""

    def __init__(self, halves: Sequence[int]) -> None:
        self.shape = tuple(half + 1 for half in halves)
        self.n_modes = math.prod(self.shape)
        self._axes = tuple(range(-len(halves), 0))
        # How many nodes of the torus each entry of the quadrant stands for.
        self.multiplicity = np.ones(())
        for half in halves:
            self.multiplicity = np.multiply.outer(self.multiplicity, np.r_[1, [2] * (half - 1), 1])

    def apply(self, coeffs: np.ndarray) -> np.ndarray:
        quadrant = coeffs.reshape(coeffs.shape[:-1] + self.shape)
        return scipy.fft.dctn(quadrant, type=1, axes=self._axes)

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        result = scipy.fft.dctn(field / self.multiplicity, type=1, axes=self._axes)
        return (result * self.multiplicity).reshape(*field.shape[: -len(self.shape)], self.n_modes)

    def graph(self, quadrant: TensorVariable) -> TensorVariable:
        """Return the graph of `apply`, flattened."""
        return LinearMap(self)(quadrant).ravel()


def _multiply(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    if x.shape[2] == 1:  # one matrix product, where `matmul` would loop over vectors
        return (x[:, :, 0] @ matrix.T)[:, :, None]
    return matrix @ x

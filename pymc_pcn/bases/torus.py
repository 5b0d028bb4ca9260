"""The periodic grid in which a grid basis embeds its box, and how large it must be."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
import scipy.fft
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_pcn.bases.fourier import CosineTransform
from pymc_pcn.bases.stationary import StationaryKernel
from pymc_pcn.inputs.checks import require_memory
from pymc_pcn.symbolic.numpy_op import NumPyOp

_GROWTH = 1.2
# Automatic padding stops at this multiple of the smallest torus, or at this many nodes.
_MAX_FACTOR = 64
_MAX_NODES = 2**23
# Floats held for each node of the torus: orderings, variances and FFT buffers.
_FLOATS_PER_NODE = 10


class Torus:
    """A kernel's spectrum on ``2 * halves`` periodic nodes, whose first `shape` are the grid.

    The spectrum is even in each axis, so only its quadrant of ``halves + 1`` frequencies is held.

    Attributes
    ----------
    variances
        Graph of the variance of each frequency's modes, flattened. It is never negative.
    cases
        Its value: one for a fixed kernel, else one for each of the plausible long ranges.
    error
        The largest error in the covariance of two nodes over `cases`, relative to the variance.
    """

    def __init__(
        self,
        kernel: StationaryKernel,
        shape: tuple[int, ...],
        spacing: np.ndarray,
        halves: Sequence[int],
        *,
        use_density: bool,
        nyquist: bool,
    ) -> None:
        self.halves, self.n_nodes = tuple(halves), _n_nodes(halves)
        require_memory(
            _FLOATS_PER_NODE * self.n_nodes,
            f"A grid basis with {self.n_nodes:,} coefficients",
            "Use a coarser grid or less padding.",
        )
        self._kernel, self._shape, self._spacing = kernel, shape, spacing
        self._cosines = CosineTransform(halves)
        steps = _indices(self._cosines.shape)
        self.omega = np.pi * steps / (spacing * halves)
        if use_density:
            spectrum = kernel.density(self.omega) / np.prod(spacing)
            covariance = kernel.at_lags(_indices(shape) * spacing).reshape(shape)
        else:
            covariance = kernel.at_lags(steps * spacing)
            spectrum = self._cosines.graph(covariance)
            covariance = covariance.reshape(self._cosines.shape)
        kept = nyquist | (steps < halves).all(axis=1)
        self.variances = pt.maximum(spectrum, 0.0) * (kept / self.n_nodes)

        self.cases, self.error = [], 0.0
        box = tuple(slice(n) for n in shape)
        for variances, target in kernel.plausible([self.variances, covariance[box]]):
            self.cases.append(variances)
            difference = self._cosines.apply(variances)[box] - target
            self.error = max(self.error, float(np.abs(difference).max() / target.flat[0]))

    def axes_to_pad(self, negligible: float) -> np.ndarray:
        """Return a mask of the axes along which the kernel has decayed least at half a period."""
        near = np.diag(self._spacing * self.halves)
        # Subtracting a value further out ignores a constant term, which needs no padding. The
        # multiple is irrational so that a periodic kernel does not pass for a constant.
        lags = np.vstack([np.zeros(len(near)), near, math.e * near])
        cases = self._kernel.plausible([self._kernel.at_lags(lags)])
        tails = np.max([np.ptp(c[1:].reshape(2, -1), axis=0) / c[0] for (c,) in cases], axis=0)
        return tails > max(0.1 * tails.max(), negligible)

    def error_graph(self) -> TensorVariable:
        """Return the relative error at lag zero and across each axis, where it peaks."""
        steps = np.vstack([np.zeros(len(self._shape)), np.diag(np.subtract(self._shape, 1))])
        lags = steps * self._spacing
        waves = np.cos(lags @ self.omega.T) * self._cosines.multiplicity.ravel()
        target = self._kernel.at_lags(lags)
        return pt.abs(pt.dot(waves, self.variances) - target).max() / target[0]


def pad_until(
    tolerance: float, build: Callable[[Sequence[int]], Torus], halves: Sequence[int]
) -> Torus:
    """Grow the torus from `halves` until its error is within `tolerance`, or cannot be."""
    best = torus = build(halves)
    budget = min(_MAX_FACTOR * torus.n_nodes, _MAX_NODES)
    while torus.error > tolerance:
        grow = torus.axes_to_pad(negligible=0.01 * tolerance)
        halves = [
            fast_length(math.ceil(_GROWTH * half)) if needed else half
            for half, needed in zip(torus.halves, grow, strict=True)
        ]
        if not grow.any() or _n_nodes(halves) > budget:
            break
        torus = build(halves)
        # Short of the tolerance, more coefficients must earn their cost.
        if torus.error <= max(tolerance, 0.9 * best.error):
            best = torus
    return best


def fast_length(n: int) -> int:
    """Return the first length from `n` on that a real FFT handles fast."""
    return scipy.fft.next_fast_len(n, real=True)


def watched(value: TensorVariable, error: TensorVariable, limit: float, who: str) -> TensorVariable:
    """Return `value`, with one warning the first time it is computed while `error` > `limit`."""
    return value + _WarnAbove(limit, who)(error)


class _WarnAbove(NumPyOp):
    """Zero, with a warning as its side effect."""

    def __init__(self, limit: float, who: str) -> None:
        self.limit, self.who, self.warned = limit, who, False

    def compute(self, x: np.ndarray) -> np.ndarray:
        if not self.warned and np.any(x > self.limit):
            self.warned = True
            warnings.warn(
                f"{self.who} was evaluated at parameters where its covariance is off by "
                f"{np.nanmax(x):.2g} of the variance: their range is too long for the padding or "
                "too short for the grid. That is harmless in a stray proposal. To check the "
                "draws, record pm.Deterministic('error', basis.error_graph()); if it is large, "
                "raise `padding` or refine the grid.",
                stacklevel=1,
            )
        return np.zeros_like(x)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]

    def vjp(self, x: TensorVariable, cotangent: TensorVariable) -> TensorVariable:
        return DisconnectedType()()


def _n_nodes(halves: Sequence[int]) -> int:
    return math.prod(2 * half for half in halves)


def _indices(shape: tuple[int, ...]) -> np.ndarray:
    return np.indices(shape).reshape(len(shape), -1).T

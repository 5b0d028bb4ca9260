"""A proposal for a few hyperparameters. It is compiled, and Python calls the same code."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached

DEGREES_OF_FREEDOM = 5
LONGEST_STRIDE = 5.0  # in posterior standard deviations, where the walk's step size is 1
N_TRIES = 32  # more would follow the correction more closely, and take longer
# The log of a small scale has a long tail along its own axis, in which a chain would stall. So a
# share of the draws are of one coordinate alone, from a Laplace law of this many deviations.
AXIS_SHARE, AXIS_WIDTH = 0.1, 1.5
SATURATION = 4.0  # in standard deviations: beyond it, the correction levels off
DEEPEST = 5.0  # a deeper cut into the Student-t's tails would waste less, but could trap the chain
MAX_CUBIC = 6  # with more hyperparameters, cubic terms are too many to learn


@cache
def _monomials(size: int) -> np.ndarray:
    """Rows of indices into (1, whitened θ, standardised θ), to be multiplied together."""
    degree = 3 if size <= MAX_CUBIC else 2
    mixed = list(combinations_with_replacement(range(size + 1), degree))[1:]
    powers = [(axis,) * power for axis in range(size + 1, 2 * size + 1) for power in range(3, 7)]
    return np.array([(*term, *(0,) * (6 - len(term))) for term in mixed + powers])


class Law(NamedTuple):
    """A `HyperProposal` as compiled code reads it."""

    mean: np.ndarray
    factor: np.ndarray
    standardisers: np.ndarray  # the factor's inverse, above the diagonal of 1 / sds
    monomials: np.ndarray
    correction: np.ndarray
    ceiling: float
    stride: float
    independent_share: float


@compile_cached
def _features(points: np.ndarray, law: Law) -> tuple[np.ndarray, np.ndarray]:
    count, size = points.shape
    bounded, squares = np.ones((2 * size + 1, count)), np.zeros(count)
    for axis in range(2 * size):
        for i in range(count):
            x = 0.0
            for j in range(size):
                x += law.standardisers[axis, j] * (points[i, j] - law.mean[j])
            squares[i] += x * x * (axis < size)
            bounded[axis + 1, i] = x / np.sqrt(SATURATION**2 + x * x)
    features = np.ones((len(law.monomials), count))
    for term in range(len(features)):
        for axis in law.monomials[term]:
            for i in range(count if axis else 0):
                features[term, i] *= bounded[axis, i]
    for i in range(count):
        squares[i] = math.log1p(squares[i] / DEGREES_OF_FREEDOM) * (DEGREES_OF_FREEDOM + size) / -2
    return squares, features


@compile_cached
def propose(
    law: Law, hyper: np.ndarray, out: np.ndarray, rng: np.random.Generator
) -> tuple[float, bool]:
    """Returns the proposal's part of the log ratio, and whether it is independent of `hyper`.

    An independent one is multiple-try sampling (Liu, Liang and Wong, 2000).
    """
    size, is_independent = hyper.size, rng.random() < law.independent_share
    if is_independent and size > 1 and rng.random() < AXIS_SHARE:
        axis = int(rng.random() * size)
        width = AXIS_WIDTH / law.standardisers[size + axis, axis]
        shift = math.log1p(-rng.random()) * (1 if rng.random() < 0.5 else -1)
        for j in range(size):
            out[j] = law.mean[j] + width * shift if j == axis else hyper[j]
        return abs(shift) - abs(hyper[axis] - law.mean[axis]) / width, True
    count = N_TRIES if is_independent and law.correction.size else 1
    points = np.empty((count + 1, size))
    for i in range(count + 1):
        squares = 0.0
        for _ in range(DEGREES_OF_FREEDOM if is_independent else 0):
            squares += rng.standard_normal() ** 2 / DEGREES_OF_FREEDOM
        spread = squares**-0.5 if is_independent else LONGEST_STRIDE * law.stride
        for j in range(size):
            out[j] = rng.standard_normal() * spread * (i < count)
            points[i, j] = law.mean[j] if is_independent and i < count else hyper[j]
            for k in range(j + 1):
                points[i, j] += law.factor[j, k] * out[k]
    pick, log_odds = 0, 0.0
    if is_independent:
        log_t, features = _features(points, law)
        weights, total = np.zeros(count + 1), 0.0
        for term in range(law.correction.size):
            for i in range(count + 1):
                weights[i] += law.correction[term] * features[term, i]
        for i in range(count + 1):
            weights[i] = math.exp(max(min(weights[i] - law.ceiling, 0.0), -DEEPEST))
            total += weights[i] * (i < count)
        left = rng.random() * total - weights[0]
        while left > 0 and pick < count - 1:
            pick += 1
            left -= weights[pick]
        odds = weights[count] / weights[pick] * total / (total - weights[pick] + weights[count])
        log_odds = log_t[count] - log_t[pick] + math.log(odds)
    for j in range(size):
        out[j] = points[pick, j]
    return log_odds, is_independent


@dataclass(frozen=True, eq=False)
class HyperProposal:
    """A random walk, mixed with draws that are independent of the chain.

    Those are Student-t draws, resampled by the weight exp(correction), which brings them close to
    the marginal posterior. The correction is a bounded polynomial, so the tails stay heavy.
    """

    mean: np.ndarray
    factor: np.ndarray  # lower triangular
    stride: float = 0.1  # of the walk, in units of the longest
    independent_share: float = 0.0
    correction: np.ndarray | None = None  # a coefficient for each feature
    ceiling: float = 0.0  # of the correction, lest it invent a peak where it has seen nothing

    @cached_property
    def law(self) -> Law:
        sds, monomials = np.linalg.norm(self.factor, axis=1), _monomials(self.mean.size)
        standardisers = np.vstack([np.linalg.inv(self.factor), np.diag(1 / sds)])
        mean, factor = (np.array(x, float, order="C") for x in (self.mean, self.factor))
        correction = np.array(() if self.correction is None else self.correction, float)
        numbers = map(float, (self.ceiling, self.stride, self.independent_share))
        return Law(mean, factor, standardisers, monomials[: correction.size], correction, *numbers)

    def draw(self, values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float, bool]:
        """New values, the proposal's part of the log ratio, and whether they are independent."""
        new = np.empty(values.size)
        log_odds, is_independent = propose(self.law, np.array(values, float), new, rng)
        return new, log_odds, is_independent

    def features(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Student-t log-density of each row, and its terms of the correction as a column."""
        return _features(points.copy(), self.law._replace(monomials=_monomials(self.mean.size)))

    def with_stride(self, stride: float) -> "HyperProposal":
        changed = replace(self, stride=stride)
        vars(changed)["law"] = self.law._replace(stride=float(stride))
        return changed

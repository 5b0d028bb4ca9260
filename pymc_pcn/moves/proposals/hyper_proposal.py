"""A proposal for a few hyperparameters."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np

from pymc_pcn.moves.proposals import axis_tails
from pymc_pcn.numerics.compiling import compile_cached

DEGREES_OF_FREEDOM = 5
LONGEST_STRIDE = 5.0  # in posterior standard deviations, where the walk's step size is 1
N_TRIES = 64  # more would follow the correction more closely, and take longer
TAIL_SHARE = 0.1  # of independent draws: more would leave a tail sooner, and be rejected more often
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


@compile_cached
def _features(
    points: np.ndarray, mean: np.ndarray, standardisers: np.ndarray, monomials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Student-t log-density of each row, and its terms of the correction as a column."""
    count, size = points.shape
    bounded, squares = np.ones((2 * size + 1, count)), np.zeros(count)
    for axis in range(2 * size):
        for i in range(count):
            x = 0.0
            for j in range(size):
                x += standardisers[axis, j] * (points[i, j] - mean[j])
            squares[i] += x * x * (axis < size)
            bounded[axis + 1, i] = x / np.sqrt(SATURATION**2 + x * x)
    features = np.ones((len(monomials), count))
    for term in range(len(monomials)):
        for axis in monomials[term]:
            for i in range(count if axis else 0):
                features[term, i] *= bounded[axis, i]
    return np.log1p(squares / DEGREES_OF_FREEDOM) * (-(DEGREES_OF_FREEDOM + size) / 2), features


@compile_cached
def _resample(
    log_t: np.ndarray, boosts: np.ndarray, tail_odds: np.ndarray, uniform: float
) -> tuple[int, float]:
    """Multiple-try independence sampling (Liu, Liang and Wong, 2000). The chain is at the last."""
    tails = tail_odds * (TAIL_SHARE / (1 - TAIL_SHARE))
    weights = (boosts + tails) / (1 + tails)
    total, pick = weights[:-1].sum(), 0
    left = uniform * total - weights[0]
    while left > 0 and pick < weights.size - 2:
        pick += 1
        left -= weights[pick]
    weights[pick] = 0.0
    odds = (boosts[-1] + tails[-1]) / (boosts[pick] + tails[pick]) * total / weights.sum()
    return pick, log_t[-1] - log_t[pick] + np.log(odds)


@dataclass(frozen=True, eq=False)
class HyperProposal:
    """A random walk, mixed with draws that are independent of the chain.

    Those are Student-t draws, resampled by the weight exp(correction), which brings them close to
    the marginal posterior. The correction is a bounded polynomial, so the tails stay heavy. A share
    of the draws, which it does not weigh, goes far along one axis.
    """

    mean: np.ndarray
    factor: np.ndarray
    stride: float = 0.1  # of the walk, in units of the longest
    independent_share: float = 0.0
    correction: np.ndarray | None = None  # a coefficient for each feature
    ceiling: float = 0.0  # of the correction, lest it invent a peak where it has seen nothing

    @cached_property
    def _spread(self) -> tuple[np.ndarray, np.ndarray]:
        """The precision, and the standard deviations."""
        inverse = np.linalg.inv(self.factor)
        return inverse.T @ inverse, np.linalg.norm(self.factor, axis=1)

    @cached_property
    def _shape(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        standardisers = np.vstack([np.linalg.inv(self.factor), np.diag(1 / self._spread[1])])
        return self.mean, standardisers, _monomials(self.mean.size)

    @cached_property
    def _mean_boost(self) -> float:
        """Roughly: it only sets the share of the tails."""
        points = self.mean + self._student(8 * N_TRIES, np.random.default_rng(0))
        return float(self._boosts(_features(points, *self._shape)[1]).mean())

    def _student(self, count: int, rng: np.random.Generator) -> np.ndarray:
        spreads = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (count, 1)))
        return rng.standard_normal((count, self.mean.size)) @ self.factor.T * spreads

    def _boosts(self, features: np.ndarray) -> np.ndarray:
        if self.correction is None:
            return np.ones(features.shape[1])
        return np.exp(
            np.maximum(np.minimum(self.correction @ features - self.ceiling, 0), -DEEPEST)
        )

    def draw(self, values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float, bool]:
        """New values, the proposal's part of the log ratio, and whether they are independent."""
        if rng.random() >= self.independent_share:
            noise = self.factor @ rng.standard_normal(values.size)
            return values + LONGEST_STRIDE * self.stride * noise, 0.0, False
        count, (precision, sds) = 1 if self.correction is None else N_TRIES, self._spread
        shifts = self._student(count + 1, rng)
        axis_tails.replace_coordinates(shifts[: rng.binomial(count, TAIL_SHARE)], sds, rng)
        shifts[count] = values - self.mean
        odds = axis_tails.odds_over_student(shifts, precision, sds, float(DEGREES_OF_FREEDOM))
        log_t, features = _features(self.mean + shifts, *self._shape)
        boosts = self._boosts(features) / self._mean_boost
        pick, log_ratio = _resample(log_t, boosts, odds, rng.random())
        return self.mean + shifts[pick], log_ratio, True

    def features(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Student-t log-density of each row, and its terms of the correction as a column."""
        return _features(points.copy(), *self._shape)

    def with_stride(self, stride: float) -> "HyperProposal":
        """It keeps what has been cached, none of which reads the stride."""
        changed = replace(self, stride=stride)
        vars(changed).update({name: x for name, x in vars(self).items() if name.startswith("_")})
        return changed

"""A Hamiltonian path of the hyperparameters θ, with momentum p ~ N(0, I) and velocity L p.

Leapfrog steps follow a cheap force G. A few evenly spaced kicks add what it misses of the costly F:

    p += ε Lᵀ G(θ) / 2,   θ += ε L p,   p += ε Lᵀ G(θ) / 2;      p += τ Lᵀ (F - G)(θ).

That is reversible and keeps volume whatever the two are, so the proposal's part of the log ratio
is (|p|² - |p'|²) / 2.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached

Force = Callable[[np.ndarray], np.ndarray]

KICKS = (0, 2, 4, 8, 16)  # each costs about as much as the rest of a substep
AMPLE_SPACING = 0.6  # between kicks, in posterior deviations
DIVERGED = 200.0  # a change of kinetic energy past which the end is not worth a visit
AMPLE_SHARE = 0.08  # of paths have ample kicks, lest a wrong cheap force hold the chain for long


@dataclass(frozen=True, eq=False)
class CheapForce:
    """``G = (linear (1, x) + Σ wₖ rₖ s(rₖ·x + bₖ)) / sds``, with s(t) = t / sqrt(1 + t²).

    x is θ in deviations from `mean`, clipped to `limits`: beyond them the force stays as it is,
    as it does in the tail of a log scale.
    """

    mean: np.ndarray
    sds: np.ndarray
    limits: np.ndarray  # the lowest x, and the highest
    linear: np.ndarray
    ridges: np.ndarray  # the rows rₖ
    biases: np.ndarray
    weights: np.ndarray

    @classmethod
    def gaussian(cls, mean: np.ndarray, sds: np.ndarray) -> "CheapForce":
        limits, linear = np.outer([-3.0, 3.0], np.ones(mean.size)), -np.eye(mean.size + 1)[1:]
        return cls(mean, sds, limits, linear, np.zeros((1, mean.size)), np.zeros(1), np.zeros(1))

    @property
    def parts(self) -> tuple:
        return tuple(np.ascontiguousarray(part) for part in vars(self).values())

    def __call__(self, hyper: np.ndarray) -> np.ndarray:
        return _force(hyper, self.parts)


@dataclass(frozen=True, eq=False)
class HyperPath:
    force: CheapForce
    factor: np.ndarray  # L
    step: float = 0.15
    length: float = 2.0
    n_kicks: int = 4

    @property
    def ample_kicks(self) -> int:
        return next((n for n in KICKS if n * AMPLE_SPACING >= self.length), KICKS[-1])

    def draw_kicks(self, rng: np.random.Generator) -> int:
        return max(self.n_kicks, self.ample_kicks * (rng.random() < AMPLE_SHARE))

    def follow(
        self, hyper: np.ndarray, n_kicks: int, costly: Force, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """The end of a path, and its part of the log ratio."""
        first, factor = rng.standard_normal(hyper.size), np.ascontiguousarray(self.factor)
        # A few paths are far shorter, which may be the only way out of a narrow place.
        length = self.length * (
            rng.uniform(0.6, 1.4) if rng.random() > 0.03 else 0.1 * rng.random()
        )
        half = length / max(2 * n_kicks, 1)
        n_steps = math.ceil(half / self.step) or 1
        drift, end, momentum = (
            (self.force.parts, factor, half / n_steps),
            hyper.copy(),
            first.copy(),
        )
        _leapfrog(end, momentum, *drift, n_steps)
        for left in range(n_kicks, 0, -1):
            momentum += 2 * half * (costly(end.copy()) - self.force(end)) @ factor
            if not np.isfinite(momentum).all():
                return hyper, -np.inf
            _leapfrog(end, momentum, *drift, n_steps * min(left, 2))
        log_odds = float(first @ first - momentum @ momentum) / 2
        # The way back would be refused too, so this keeps detailed balance.
        return (end, log_odds) if abs(log_odds) < DIVERGED else (hyper, -np.inf)


@compile_cached
def _force(hyper: np.ndarray, parts: tuple) -> np.ndarray:
    mean, sds, limits, linear, ridges, biases, weights = parts
    x = np.ones(hyper.size + 1)
    for i in range(hyper.size):
        x[i + 1] = min(max((hyper[i] - mean[i]) / sds[i], limits[0, i]), limits[1, i])
    along = ridges @ x[1:] + biases
    return (linear @ x + (weights * along / np.sqrt(1 + along * along)) @ ridges) / sds


@compile_cached
def _leapfrog(
    hyper: np.ndarray,
    momentum: np.ndarray,
    parts: tuple,
    factor: np.ndarray,
    step: float,
    count: int,
) -> None:
    for index in range(count + 1):
        momentum += (step if 0 < index < count else step / 2) * (_force(hyper, parts) @ factor)
        if index < count:
            hyper += step * (factor @ momentum)

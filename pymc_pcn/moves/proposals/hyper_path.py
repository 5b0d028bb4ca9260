"""Hamiltonian paths of θ and z together, through the reference that follows θ.

They move (φ, z), where φ is θ whitened as its proposal is. Their force is the true one, so they
still move where a poor reference holds θ to short steps.

A step is half a rotation, a kick, and half a rotation (Casas, Sanz-Serna and Shaw, 2022). Unlike
`kernels/hamiltonian.py`, that needs no gradient at the path's ends.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_pcn.moves.proposals.hyper_proposal import Law
from pymc_pcn.numerics.compiling import jitable
from pymc_pcn.numerics.vectors import add_to, copy, dot, fill_normal, rotate, zero_if_not_finite
from pymc_pcn.references.geometry import PotentialFn

MOST_KICKS = 64
SHORT_SHARE = 0.2  # of paths take shorter steps, which may be the only way out of a neck


@dataclass(frozen=True)
class JointPath:
    share: float  # of the moves of θ
    beta: float = 0.4
    length: float = 1.7  # the mean angle through which a path turns
    most_kicks: int = MOST_KICKS

    @property
    def n_kicks(self) -> float:
        """About the mean."""
        return min(self.length / (0.85 * math.asin(self.beta)) + 0.5, self.most_kicks)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A step's angle and the number of kicks for each move of θ. With none it is no path."""
        choice, step, length = rng.random((3, count))
        longest = math.asin(self.beta) * (0.7 + 0.3 * step)
        length = self.length * (0.6 + 0.8 * length)
        n_kicks = np.minimum(np.ceil(length / longest), self.most_kicks)
        angles = np.minimum(length / n_kicks, longest)
        angles *= np.where(choice < SHORT_SHARE * self.share, 0.15 + 0.5 * step, 1)
        return angles, n_kicks.astype(np.int64) * (choice < self.share)


@jitable
def follow(
    hyper: np.ndarray,
    z: np.ndarray,
    law: Law,
    angle: float,
    n_kicks: int,
    residual: PotentialFn,
    memory: np.ndarray,
    work: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Take θ and z to a path's end. Returns the fall in ``(|z|² + |v|²) / 2``, or -∞ if it fails.

    `residual` is the routine "joint" of `problem/taped.py`. `work` has three rows of (φ, z).
    """
    size, x, v, force = hyper.size, work[0], work[1], work[2]
    add_to(hyper, -1.0, law.mean)
    for j in range(size):
        x[j] = dot(hyper, law.inverse[j])
    copy(x[size:], z)
    fill_normal(rng, v)
    start = dot(z, z) + dot(v, v)
    for _ in range(n_kicks):
        rotate(x, v, math.cos(angle / 2), math.sin(angle / 2))
        if not math.isfinite(residual(x, memory, force)):
            start = -np.inf
            break
        zero_if_not_finite(force)  # any force is exact
        add_to(v, -angle, force)
        rotate(x, v, math.cos(angle / 2), math.sin(angle / 2))
    for j in range(size):
        hyper[j] = law.mean[j] + dot(law.factor[j], x)
    copy(z, x[size:])
    return (start - dot(z, z) - dot(v, v)) / 2

"""Hamiltonian paths of θ and z together, through the reference that follows θ.

They are `kernels/hamiltonian.py` on (φ, z), where φ is θ whitened as its proposal is.
Their force is the true one, so they still move where a poor reference holds θ to short steps.
"""

import math
from dataclasses import dataclass

import numpy as np

MOST_KICKS = 64
SHORT_SHARE = 0.05  # of paths take far shorter steps, which may be the only way out of a neck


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
        """β and the number of kicks for each move of θ. One with no kicks is not a path."""
        choice, step, length = rng.random((3, count))
        longest = math.asin(self.beta) * (0.7 + 0.3 * step)
        length = self.length * (0.6 + 0.8 * length)
        n_kicks = np.minimum(np.ceil(length / longest), self.most_kicks)
        angles = np.minimum(length / n_kicks, longest)
        angles *= np.where(choice < SHORT_SHARE * self.share, 0.2, 1)
        return np.sin(angles), n_kicks.astype(np.int64) * (choice < self.share)

"""Which coefficients with heavy-tailed priors the data leave loose, and so need jumps."""

from dataclasses import dataclass

import numpy as np

LOOSE = 0.5  # a deviation, in units of the prior's scale; past a narrower one the data cut the tail
LEAST_DRAWS = 20  # to tell by


@dataclass(eq=False)
class Spread:
    """Sums over a window, of those coefficients in the units of their priors."""

    count: int = 0
    first: np.ndarray | float = 0.0
    second: np.ndarray | float = 0.0

    def observe(self, rows: np.ndarray) -> None:
        self.count += len(rows)
        self.first, self.second = self.first + rows.sum(0), self.second + (rows**2).sum(0)

    def is_loose(self) -> np.ndarray | None:
        if self.count < LEAST_DRAWS:
            return None
        variances = self.second / self.count - np.square(self.first / self.count)
        return np.asarray(variances > LOOSE**2)

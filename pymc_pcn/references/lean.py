"""Where the field's mean and deviations go as θ moves.

A quadratic about one point holds only near it. But a cutpoint or a baseline rate may carry the
field with it over many deviations, and a shape or a scale may change every spread.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_pcn.references.scales import Scales
from pymc_pcn.tapes.algebra import Dense, times
from pymc_pcn.tapes.vector import Vector, clip, joined

# A parabola that bends by this share of its slope may be levelling off, as the effect of a negative
# binomial's dispersion does. To continue it would take the reference far from the posterior.
MOST_BEND = 1 / 3


@dataclass(eq=False)
class Lean:
    """A sum over axes t of parabolas for ``|t| < 1``. Beyond that, only the straight ones go on.

    The axes are linear in the values of θ at `places`, with `scales` taken as their plain logs.
    """

    scales: Scales
    places: np.ndarray
    origin: np.ndarray
    axes: np.ndarray  # a row for each
    terms: np.ndarray  # a row for each t, and then for each t²

    @cached_property
    def table(self) -> np.ndarray:
        """The terms, and then a row for each t's excess over 1."""
        slopes, bends = np.split(self.terms, 2)
        straightness = 1 - np.square(bends / MOST_BEND) / (slopes**2 + 1e-100)
        return np.r_[self.terms, slopes * straightness.clip(0)]

    def __call__(self, hyper: np.ndarray) -> np.ndarray:
        """Two rows: the change in the mean, and in the log of the deviations."""
        t = self.axes @ (self.scales.to_logs(hyper)[self.places] - self.origin)
        inner = np.clip(t, -1, 1)
        return (np.r_[inner, inner**2, t - inner] @ self.table).reshape(2, -1)

    def on_tape(self, hyper: Vector, origin: Vector, axes: Vector, table: Vector) -> Vector:
        """The same, for any that has these places."""
        logs = self.scales.on_tape(hyper)[0] if self.scales.places.size else hyper
        t = times(Dense(axes, self.axes.shape), logs[self.places] - origin)
        inner = clip(t, -1, 1)
        return times(Dense(table, self.table.shape).T, joined([inner, inner * inner, t - inner]))

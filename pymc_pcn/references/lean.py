"""Where the field's mean and deviations go as θ moves.

A quadratic about one point holds only near it. But a cutpoint or a baseline rate may carry the
field with it over many deviations, and a shape or a scale may change every spread.
"""

from dataclasses import dataclass

import numpy as np

from pymc_pcn.references.scales import Scales
from pymc_pcn.tapes.algebra import Dense, times
from pymc_pcn.tapes.vector import Vector, clip, joined


@dataclass(eq=False)
class Lean:
    """A sum over axes t of parabolas for ``|t| < 1``, each continued by its tangents.

    The axes are linear in the values of θ at `places`, with `scales` taken as their plain logs.
    """

    scales: Scales
    places: np.ndarray
    origin: np.ndarray
    axes: np.ndarray  # a row for each
    terms: np.ndarray  # a row for each t, and then for each t²

    def __call__(self, hyper: np.ndarray) -> np.ndarray:
        """Two rows: the change in the mean, and in the log of the deviations."""
        t = self.axes @ (self.scales.to_logs(hyper)[self.places] - self.origin)
        inner = np.clip(t, -1, 1)
        return (np.r_[t, inner * (2 * t - inner)] @ self.terms).reshape(2, -1)

    def on_tape(self, hyper: Vector, origin: Vector, axes: Vector, terms: Vector) -> Vector:
        """The same, for any that has these places."""
        logs = self.scales.on_tape(hyper)[0] if self.scales.places.size else hyper
        t = times(Dense(axes, self.axes.shape), logs[self.places] - origin)
        inner = clip(t, -1, 1)
        return times(Dense(terms, self.terms.shape).T, joined([t, inner * (t * 2 - inner)]))

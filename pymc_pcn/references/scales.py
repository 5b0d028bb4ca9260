"""Coordinates for scales whose priors reach down to zero, such as half-normal or exponential ones.

Where the data do not rule out zero, the log of such a scale has a long exponential tail, in which
a chain stalls. Below a *knee*, the log is made a parabola in θ, so that the tail is Gaussian:

    log scale = θ - BEND · max(knee - θ, 0)².

With the knee that `reading/knees.py` gives, θ is nearly normal under either prior.
"""

from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.tapes.vector import Vector, binary, constant, scatter, total, unary

BEND = 1.2


@dataclass(eq=False)
class Scales:
    places: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # in θ
    knees: np.ndarray = field(default_factory=lambda: np.empty(0))

    def among(self, places: np.ndarray) -> "Scales":
        is_kept = np.isin(self.places, places)
        return Scales(self.places[is_kept], self.knees[is_kept])

    def _depths(self, hyper: np.ndarray) -> np.ndarray:
        return np.maximum(self.knees - hyper[self.places], 0)

    def to_logs(self, hyper: np.ndarray) -> np.ndarray:
        logs = hyper.copy()
        logs[self.places] -= BEND * self._depths(hyper) ** 2
        return logs

    def from_logs(self, logs: np.ndarray) -> np.ndarray:
        hyper, depths = logs.copy(), self._depths(logs)
        hyper[self.places] += depths - 2 * depths / (1 + np.sqrt(1 + 4 * BEND * depths))
        return hyper

    def slopes(self, hyper: np.ndarray) -> np.ndarray:
        """Of `to_logs`."""
        slopes = np.ones(hyper.size)
        slopes[self.places] += 2 * BEND * self._depths(hyper)
        return slopes

    def on_tape(self, hyper: Vector) -> tuple[Vector, Vector]:
        """`to_logs`, and the sum of the logs of its slopes."""
        depths = binary("max", constant(self.knees) - hyper[self.places], 0)
        bends = scatter(hyper.size, [(depths * depths * BEND, self.places)])
        return hyper - bends, total(unary("log1p", depths * (2 * BEND)))

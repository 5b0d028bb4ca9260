"""Independent Cauchy proposals for some of the coefficients, each in the unit s of its prior.

log ratio = (Φ + |ξ|²/2) - (Φ' + |ξ'|²/2) + Σ over those of log[(s² + ξ'²) / (s² + ξ²)].
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached


class Tails(NamedTuple):
    """The coefficients that may jump."""

    places: np.ndarray
    units: np.ndarray


@compile_cached
def jump(coeffs: np.ndarray, tails: Tails, count: int, rng: np.random.Generator) -> float:
    """Redraw `count` of them, in place. Returns the log ratio but for Φ."""
    log_ratio = 0.0
    for k in range(tails.places.size):
        if rng.random() * (tails.places.size - k) < count:
            unit, old = tails.units[k], coeffs[tails.places[k]]
            new = coeffs[tails.places[k]] = unit * math.tan(math.pi * (rng.random() - 0.5))
            log_ratio += math.log((unit**2 + new**2) / (unit**2 + old**2))
            log_ratio, count = log_ratio - (new - old) * (new + old) / 2, count - 1
    return log_ratio

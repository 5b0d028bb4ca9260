"""How a quadratic's centre moves with those parameters of Φ that only shift the field.

A cutpoint or a baseline rate does, beside an effect whose level is free. The two then move together
over many of the field's deviations, far past where a quadratic about one point would hold.
"""

from dataclasses import dataclass

import numpy as np

from pymc_pcn.references.scales import Scales


@dataclass(eq=False)
class Lean:
    """Linear in the values of θ at `places`, with each scale taken as its plain log."""

    scales: Scales
    places: np.ndarray
    origin: np.ndarray  # those values where the centre is at rest
    slopes: np.ndarray  # a field for each
    widenings: np.ndarray  # the same for the log of each value's deviation

    def _steps(self, hyper: np.ndarray) -> np.ndarray:
        return self.scales.to_logs(hyper)[self.places] - self.origin

    def __call__(self, hyper: np.ndarray) -> np.ndarray:
        return self._steps(hyper) @ self.slopes

    def stretch(self, hyper: np.ndarray) -> np.ndarray:
        return np.exp(self._steps(hyper) @ self.widenings)

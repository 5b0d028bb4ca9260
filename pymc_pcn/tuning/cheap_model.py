"""What delayed acceptance moves on: an emulator, and perhaps a coarse solver with its error."""

from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.tuning.emulator import Emulator
from pymc_pcn.tuning.step_size import StepSize

FULL_PATH = 5.0  # at least: most of a turn


@dataclass(eq=False)
class CoarseSolve:
    field: np.ndarray
    params: np.ndarray
    outputs: np.ndarray


@dataclass(eq=False)
class CheapModel:
    """Its fields are part of the checkpoint format."""

    emulator: Emulator
    error: Emulator | None = None  # what the true outputs have beyond `trust` times the coarse ones
    trust: np.ndarray | None = None
    leap: StepSize = field(default_factory=lambda: StepSize(0.3))  # between kicks on the emulator
    reach: StepSize = field(default_factory=lambda: StepSize(0.3))  # a short path over a full one
    span: StepSize = field(default_factory=lambda: StepSize(0.5))  # a coarse chain over a full one
    kick: StepSize = field(default_factory=lambda: StepSize(0.3))  # of a guided step
    full_path: float = FULL_PATH
    full_acceptance: float = 0.3  # of full paths, recently
    latest: CoarseSolve | None = None  # at the chain's position, unless that has moved since

    def corrected(self, field: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """Where the coarse solver fails the emulator stands in, so that no part is cut off."""
        if self.error is None or not np.isfinite(coarse).all():
            return self.emulator.forward(field)[0]
        return self.trust * coarse + self.error.forward(field)[0]

"""What delayed acceptance moves on: an emulator, and perhaps a coarse solver with its error."""

from dataclasses import dataclass

import numpy as np

from pymc_pcn.surrogates.emulator import Emulator

FULL_PATH = 5.0  # at least: most of a turn
MOST_KICKS = 40  # about, in a full path
PATH_ACCEPT, REACH_ACCEPT, SPAN_ACCEPT, KICK_ACCEPT = 0.75, 0.35, 0.45, 0.45


@dataclass(eq=False)
class CoarseSolve:
    field: np.ndarray
    params: np.ndarray
    outputs: np.ndarray


@dataclass(frozen=True, eq=False)
class Screen:
    emulator: Emulator
    error: Emulator | None  # what the true outputs have beyond `trust` times the coarse ones
    trust: np.ndarray | None
    leap: float  # β between kicks on the emulator
    reach: float  # a short path over a full one
    span: float  # a coarse chain over a full one
    kick: float  # β of a guided step
    full_path: float
    full_acceptance: float  # of full paths
    span_acceptance: float  # of coarse chains

    def corrected(self, field: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """Where the coarse solver fails the emulator stands in, so that no part is cut off."""
        if self.error is None or not np.isfinite(coarse).all():
            return self.emulator.forward(field)[0]
        return self.trust * coarse + self.error.forward(field)[0]

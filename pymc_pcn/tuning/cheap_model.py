"""What delayed acceptance moves on: an emulator, and perhaps a coarse solver with its error."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.tuning.emulator import Emulator
from pymc_pcn.tuning.step_size import StepSize

FULL_PATH = 5.0  # at least: most of a turn
# A curved posterior is wider than its reference. So full paths grow until their ends are this far
# apart, where 1 is independence, or until they take about so many kicks.
RENEWAL, MOST_KICKS = 0.8, 40
PATH_ACCEPT, REACH_ACCEPT, SPAN_ACCEPT, KICK_ACCEPT = 0.75, 0.35, 0.45, 0.45


@dataclass(eq=False)
class Trials:
    """The probabilities of acceptance within one move, by the parameter that they tell of."""

    leap: list[float] = field(default_factory=list)
    reach: list[float] = field(default_factory=list)
    span: list[float] = field(default_factory=list)
    kick: list[float] = field(default_factory=list)
    full: list[float] = field(default_factory=list)
    separations: list[float] = field(default_factory=list)  # of the ends of full paths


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

    def steer(self, trials: Trials) -> None:
        """Between moves only: one that changed on its way would not be reversible."""
        targets = PATH_ACCEPT, REACH_ACCEPT, SPAN_ACCEPT, KICK_ACCEPT
        for name, target in zip(("leap", "reach", "span", "kick"), targets, strict=True):
            if rates := getattr(trials, name):
                getattr(self, name).update(sum(rates) / len(rates), target, len(rates))
        fading = self.leap.fading
        for rate in trials.full:
            self.full_acceptance += (rate - self.full_acceptance) * fading / 100
        if trials.separations:
            shortfall = sum(RENEWAL - min(gap, 2) for gap in trials.separations)
            length = self.full_path * math.exp(shortfall * fading / 20)
            self.full_path = max(min(length, MOST_KICKS * math.asin(self.leap.beta)), FULL_PATH)

    def corrected(self, field: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """Where the coarse solver fails the emulator stands in, so that no part is cut off."""
        if self.error is None or not np.isfinite(coarse).all():
            return self.emulator.forward(field)[0]
        return self.trust * coarse + self.error.forward(field)[0]

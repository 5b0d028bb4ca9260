"""The parameters of delayed acceptance, as tuning keeps them."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.moves.delayed import Trials
from pymc_pcn.moves.proposals.screen import (
    FULL_PATH,
    KICK_ACCEPT,
    MOST_KICKS,
    PATH_ACCEPT,
    REACH_ACCEPT,
    SPAN_ACCEPT,
    Screen,
)
from pymc_pcn.surrogates.emulator import Emulator
from pymc_pcn.tuning.step_size import StepSize

# A curved posterior is wider than its reference. So full paths grow until their ends are this far
# apart, where 1 is independence, or until they take too many kicks.
RENEWAL = 0.8


@dataclass(eq=False)
class CheapModel:
    """`Screen` says what its fields mean."""

    emulator: Emulator
    error: Emulator | None = None
    trust: np.ndarray | None = None
    leap: StepSize = field(default_factory=lambda: StepSize(0.3))
    reach: StepSize = field(default_factory=lambda: StepSize(0.3))
    span: StepSize = field(default_factory=lambda: StepSize(0.5))
    kick: StepSize = field(default_factory=lambda: StepSize(0.3))
    full_path: float = FULL_PATH
    full_acceptance: float = 0.3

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

    def screen(self) -> Screen:
        betas = self.leap.beta, self.reach.beta, self.span.beta, self.kick.beta
        rates = self.full_acceptance, self.span.acceptance
        return Screen(self.emulator, self.error, self.trust, *betas, self.full_path, *rates)

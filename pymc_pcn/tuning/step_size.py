"""The step size β and the Hamiltonian path length."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_pcn.moves.proposals.stride import Stride

SMALLEST_BETA = 1e-10
FADING_FROM = 3000  # trials
# A third of a turn, where a quarter gives independent draws: antithetic for the mean, at some
# cost to the variance.
TARGET_TURN = 2.1
# Beside hyperparameters, which mix more slowly than the field's mean anyway and follow its squares.
TURN_WITH_HYPER = 1.7


@dataclass(eq=False)
class StepSize:
    """Robbins–Monro within (0, 1], with a gain that falls with the `count` of trials.

    It works on log(arcsin β), because near 1 the proposal changes much faster than β does.
    """

    beta: float
    count: int = 0
    path: float = TARGET_TURN
    acceptance: float = 0.5  # a recent average

    @property
    def fading(self) -> float:
        """A factor for the gain of a recent average, which must vanish if adaptation never ends."""
        return 1 / max(self.count / FADING_FROM, 1)

    def update(self, acceptance: float, target: float, trials: int) -> None:
        gain = min(0.5 * trials / (1 + (self.count + trials / 2) / 10) ** 0.8, 2.0)
        self.count += trials
        self.acceptance += (acceptance - self.acceptance) * self.fading * trials / (trials + 300)
        angle = math.asin(self.beta) * math.exp(gain * (acceptance - target))
        self.beta = math.sin(min(max(angle, SMALLEST_BETA), math.pi / 2))

    def reopen(self) -> None:
        """Let β move again, after the reference has changed."""
        self.count = max(self.count // 4, min(self.count, 100))

    def update_path(self, correlation: float, acceptance: float, has_hyper: bool) -> None:
        """Rescale the path, from the typical autocorrelation of one transition."""
        if_accepted = np.clip(1 - (1 - correlation) / max(acceptance, 0.1), -0.95, 0.95)
        turn = TURN_WITH_HYPER if has_hyper else TARGET_TURN
        factor = np.clip(turn / np.arccos(if_accepted), 0.7, 1.5)
        self.path = float(np.clip(self.path * factor, 1.0, 2 * np.pi))

    def stride(self) -> Stride:
        return Stride(self.beta, self.path, self.acceptance)

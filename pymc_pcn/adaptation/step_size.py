"""The step size β and the Hamiltonian path length."""

import math
from dataclasses import dataclass

import numpy as np

SMALLEST_BETA = 1e-10
GUARD_SHARE = 0.1
MAX_KICKS = 32
# A little past the quarter turn that gives independent draws: antithetic for the mean, at a
# small cost to the variance.
TARGET_TURN = 1.9


@dataclass(eq=False)
class StepSize:
    """Robbins–Monro within (0, 1], with a gain that falls with the `count` of trials.

    It works on log(arcsin β), because near 1 the proposal changes much faster than β does.
    """

    beta: float
    count: int = 0
    path: float = TARGET_TURN

    def update(self, acceptance: float, target: float, trials: int) -> None:
        gain = min(0.5 * trials / (1 + (self.count + trials / 2) / 10) ** 0.8, 2.0)
        self.count += trials
        angle = math.asin(self.beta) * math.exp(gain * (acceptance - target))
        self.beta = math.sin(min(max(angle, SMALLEST_BETA), math.pi / 2))

    def reopen(self) -> None:
        """Let β move again, after the reference has changed."""
        self.count = max(self.count // 4, min(self.count, 100))

    def update_path(self, correlation: float, acceptance: float) -> None:
        """Rescale the path, from the typical autocorrelation of one transition."""
        if_accepted = np.clip(1 - (1 - correlation) / max(acceptance, 0.1), -0.95, 0.95)
        factor = np.clip(TARGET_TURN / np.arccos(if_accepted), 0.7, 1.5)
        self.path = float(np.clip(self.path * factor, 1.0, 2 * np.pi))

    def draw(
        self, count: int, guard: bool, uses_path: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """β and the number of kicks for each transition, independent of where the chain is.

        The guard mixes in smaller steps. In a tail that is heavier than the reference's, every
        large step is rejected, and only small ones let the chain come back.
        """
        shrink = np.ones(count)
        if guard:
            uniforms = rng.random(count) / GUARD_SHARE
            shrink[uniforms < 1] = 0.05 ** uniforms[uniforms < 1]
        if not uses_path:
            return self.beta * shrink, np.ones(count, dtype=np.int64)
        longest = np.arcsin(self.beta) * rng.uniform(0.8, 1.0, count)
        paths = self.path * rng.uniform(0.8, 1.2, count)
        n_kicks = np.minimum(np.ceil(paths / longest), MAX_KICKS).astype(np.int64)
        return np.sin(np.minimum(paths / n_kicks, longest) * shrink), n_kicks

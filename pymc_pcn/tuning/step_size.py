"""The step size β and the Hamiltonian path length."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached

SMALLEST_BETA = 1e-10
DEFENSIVE_SHARES = 0.03, 0.12  # the least and the most; more where more moves are rejected
MAX_KICKS = 32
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

    def draw(
        self, count: int, sds: np.ndarray | None, uses_path: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """β, the number of kicks and the width for each transition, whatever the chain's state.

        Given the reference's `sds`, some transitions are defensive, lest it be poor: half of them
        with smaller steps, and half about a widened reference.
        """
        share = min(max(0.3 * (1 - self.acceptance), DEFENSIVE_SHARES[0]), DEFENSIVE_SHARES[1])
        share = 0.0 if sds is None else share / 4 if uses_path else share
        choice = rng.random(count) / share if share else np.ones(count)
        betas, n_kicks, widths = np.empty(count), np.empty(count, np.int64), np.empty(count)
        jitter = rng.random((count, 2 * uses_path))
        if not _plan(self.beta, self.path, choice, jitter, betas, n_kicks, widths) or sds is None:
            return betas, n_kicks, widths
        wide = np.flatnonzero((choice >= 0.5) & (choice < 1))
        if (narrow := sds[sds < 0.8]).size:
            widths[wide] = 1.2 * min(1 / narrow.min(), 100) ** (2 * choice[wide] - 1)
            strides = 30 ** rng.random(wide.size) / math.sqrt(narrow.size)
            betas[wide] = np.minimum(self.beta * strides / widths[wide], 1)
        return betas, n_kicks, widths


@compile_cached
def _plan(
    beta: float,
    path: float,
    choice: np.ndarray,
    jitter: np.ndarray,
    betas: np.ndarray,
    n_kicks: np.ndarray,
    widths: np.ndarray,
) -> bool:
    """Fill in all but the widened moves; say whether there are any."""
    has_wide = False
    for i in range(choice.size):
        is_small, has_wide = choice[i] < 0.5, has_wide or 0.5 <= choice[i] < 1
        betas[i], n_kicks[i], widths[i] = (
            beta * 0.05 ** (2 * choice[i]) if is_small else beta,
            1,
            1.0,
        )
        if jitter.shape[1]:
            longest = math.asin(beta) * (0.8 + 0.2 * jitter[i, 0]) / (4 if is_small else 1)
            length = path * (0.8 + 0.4 * jitter[i, 1])
            n_kicks[i] = min(math.ceil(length / longest), MAX_KICKS)
            betas[i] = math.sin(min(length / n_kicks[i], longest))
    return has_wide

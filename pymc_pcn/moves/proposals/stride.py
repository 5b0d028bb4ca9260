"""The size of each transition of the field."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached

DEFENSIVE_SHARES = 0.03, 0.12  # the least and the most; more where more moves are rejected
MAX_KICKS = 32


@dataclass(frozen=True)
class Stride:
    beta: float
    path: float = 0.0  # the angle through which a Hamiltonian path turns
    acceptance: float = 0.5  # of earlier transitions, which sets the share of defensive ones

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

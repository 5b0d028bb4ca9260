"""How fast the chain mixes, and so how many transitions a stored draw should take."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from pymc_pcn.moves.kernels.loop import Draws
from pymc_pcn.tuning.rows import Rows

N_PROBES = 48
MAX_ROWS = 1024
# In operations: a draw's share of reading, tuning and recording, and the most that it may take.
DRAW_OVERHEAD, MOST_PER_DRAW = 6e7, 6e8
MOST_SUBSTEPS = 64


@cache
def probes(size: int) -> np.ndarray:
    # Steps of the golden ratio do not line up with the rows of a grid.
    return np.unique((np.arange(min(N_PROBES, size)) * 0.6180339887498949 % 1 * size).astype(int))


@dataclass(eq=False)
class Mixing:
    """Some values of the field and the coefficients, over one tuning window."""

    fields: Rows = field(default_factory=Rows)
    coeffs: Rows = field(default_factory=Rows)
    acceptance: float = 0.0
    n_evals: int = 0
    n_draws: int = 0
    n_transitions: int = 0  # fewer than the substeps, if a scout took some

    def observe(self, draws: Draws) -> None:
        for table, rows in ((self.fields, draws.fields), (self.coeffs, draws.coeffs)):
            table.append(rows[:, probes(rows.shape[1])])
            if self.n_draws % MAX_ROWS < len(rows):
                table.keep_last(MAX_ROWS)
        self.n_draws += len(draws.coeffs)
        self.n_transitions += len(draws.coeffs) * draws.substeps
        self.n_evals += int(draws.n_evals.sum())
        self.acceptance += float(draws.acceptance.sum())

    def typical_correlation(self) -> float:
        return float(np.median(autocorrelations(self.fields.array())))

    def slow_correlation(self) -> float:
        """The autocorrelation of the slower probes."""
        tables = [rows for rows in (self.fields.array(), self.coeffs.array()) if rows.size]
        slow = max(float(np.quantile(autocorrelations(rows), 0.9)) for rows in tables)
        return denoised(slow, len(self.fields))

    def log_jump(self) -> float:
        """The log of a typical squared jump for each evaluation, to compare two references."""
        jumps = np.mean(np.diff(self.fields.array(), axis=0) ** 2, axis=0)
        return float(np.mean(np.log(jumps + 1e-300)) - np.log(self.n_evals / self.n_draws))


def autocorrelations(rows: np.ndarray) -> np.ndarray:
    """At lag one, for each column that moves; 1 if none does."""
    variances = rows.var(axis=0)
    moves = variances > 1e-24 * np.mean(rows**2, axis=0)
    if not moves.any():
        return np.ones(1)
    return 1 - np.mean(np.diff(rows[:, moves], axis=0) ** 2, axis=0) / (2 * variances[moves])


def denoised(correlation: float, count: int) -> float:
    """One of the largest of several autocorrelations, less what noise has added to it."""
    return correlation - (1 - correlation**2) / np.sqrt(count)


def choose_substeps(
    substeps: float, correlation: float, target: float, limits: tuple[int, int]
) -> int:
    """Autocorrelation falls geometrically with substeps: aim at the target, a bit at a time."""
    factor = np.log(target) / np.log(np.clip(correlation, 0.03, 0.99))
    return int(np.clip(np.round(substeps * min(factor, 4)), *limits))


def cheapest_substeps(substeps: int, correlation: float, cost: float) -> int:
    """Those with the most ESS for the work of a whole call, where each has this `cost`."""
    counts = np.arange(
        1, np.clip(MOST_PER_DRAW / cost, 1 + (cost < 2 * MOST_PER_DRAW), MOST_SUBSTEPS) + 0.5
    )
    lagged = np.clip(correlation, 0.03, 0.98) ** (counts / substeps)
    merits = (1 - lagged) / (1 + lagged) / (counts * cost + DRAW_OVERHEAD)
    return int(counts[merits.argmax()])

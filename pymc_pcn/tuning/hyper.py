"""The proposal for hyperparameters, learnt in tuning."""

from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.tuning.mixing import autocorrelations
from pymc_pcn.tuning.rows import Rows
from pymc_pcn.tuning.step_size import StepSize

DEGREES_OF_FREEDOM = 5
TARGET_ACCEPT = 0.3
LONGEST_STRIDE = 5.0  # in posterior standard deviations, where the walk's step size is 1


@dataclass(eq=False)
class HyperProposal:
    """A random walk, mixed with independent Student-t draws once there is a fit to draw from."""

    mean: np.ndarray
    factor: np.ndarray
    stride: float = 0.1  # of the walk, in units of the longest
    independent_share: float = 0.0

    def draw(self, values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float, bool]:
        """New values, log q(old | new) - log q(new | old), and whether they are independent."""
        noise = self.factor @ rng.standard_normal(values.size)
        if rng.random() >= self.independent_share:
            return values + LONGEST_STRIDE * self.stride * noise, 0.0, False
        new = self.mean + noise / np.sqrt(rng.chisquare(DEGREES_OF_FREEDOM) / DEGREES_OF_FREEDOM)
        return new, self._log_density(values) - self._log_density(new), True

    def _log_density(self, values: np.ndarray) -> float:
        z = np.linalg.solve(self.factor, values - self.mean)
        return float(-(DEGREES_OF_FREEDOM + z.size) / 2 * np.log1p(z @ z / DEGREES_OF_FREEDOM))


@dataclass(eq=False)
class HyperLearner:
    stride: StepSize = field(default_factory=lambda: StepSize(HyperProposal.stride))
    independent_trials: int = 0
    independent_acceptance: float = 0.0
    history: Rows = field(default_factory=Rows)

    def observe(
        self, proposal: HyperProposal, values: np.ndarray, acceptance: float, was_independent: bool
    ) -> None:
        self.history.append(values[None])
        if len(self.history.blocks) > 256:
            self.history.keep_last(8192)
        if was_independent:
            self.independent_trials += 1
            self.independent_acceptance += acceptance
        else:
            self.stride.update(acceptance, TARGET_ACCEPT, 1)
            proposal.stride = self.stride.beta

    def correlation(self, n_draws: int, substeps: int) -> float:
        """The largest autocorrelation between the latest draws, if they are enough to tell."""
        if len(self.history) <= 20 * substeps:
            return -1.0
        return autocorrelations(self.history.array()[-n_draws * substeps :: substeps]).max()

    def refit(self, proposal: HyperProposal) -> None:
        rows = self.history.array()
        n_moves = np.count_nonzero(np.diff(rows, axis=0).any(axis=1)) if len(rows) else 0
        size = proposal.mean.size
        if n_moves < 5:
            return
        self.history.keep_last(len(rows) // 3)
        # With few moves, lean on the spread that the walk's tuned stride implies.
        implied = proposal.factor * LONGEST_STRIDE * self.stride.beta * np.sqrt(size) / 2.38
        weight = n_moves / (n_moves + 2 * size + 5)
        sample = np.atleast_2d(np.cov(rows.T))
        covariance = weight * sample + (1 - weight) * implied @ implied.T
        proposal.mean = rows.mean(axis=0)
        proposal.factor = np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))
        self.stride = StepSize(2.38 / np.sqrt(size) / LONGEST_STRIDE, count=30)
        proposal.stride = self.stride.beta
        if n_moves >= 10 * size + 10:
            rate = (self.independent_acceptance + 1) / (self.independent_trials + 5)
            proposal.independent_share = 0.75 if rate > 0.15 else 0.15
        self.independent_trials, self.independent_acceptance = 0, 0.0

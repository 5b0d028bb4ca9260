"""Moments of the leading modes from a short tune, trusted only as far as the chain has mixed.

Raw moments fail here, because a mode that has not mixed looks narrow. So the first half of the
history is forgotten, estimates are weighted by effective sample count, and those that are no
larger than their noise go back to the prior's.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from pymc_pcn.adaptation.base import Learner, Problem, Rows, thin
from pymc_pcn.adaptation.online import scores_of
from pymc_pcn.kernels.frame import Position
from pymc_pcn.kernels.reference import Reference
from pymc_pcn.kernels.run import Draws

MAX_ACTIVE = 1024  # a limit that does not depend on the mesh keeps the sampler mesh-invariant
MAX_CORRELATED = 64
ROWS_PER_WINDOW = 1024
HALF_TRUST = 5.0  # the effective count at which an estimate weighs as much as the previous one
N_BATCHES = 8


@dataclass(eq=False)
class WindowedLearner(Learner):
    """The mean and variance of each leading mode and, if `correlated`, their correlations."""

    mean: np.ndarray
    variances: np.ndarray
    fisher: bool
    correlated: bool
    correlation: np.ndarray | None = None
    is_fitted: bool = False
    seen: int = 0
    coeffs: Rows = field(default_factory=Rows)
    scores: Rows = field(default_factory=Rows)
    _reference: Reference | None = None

    @classmethod
    def start(
        cls, problem: Problem, initial: Reference, fisher: bool, correlated: bool
    ) -> "WindowedLearner":
        which = problem.modes.order[:MAX_ACTIVE]
        mean, variances = problem.modes.marginals(initial)
        return cls(mean[which], variances[which], fisher, correlated)

    def observe(self, draws: Draws, problem: Problem, window: int) -> None:
        which = problem.modes.order[:MAX_ACTIVE]
        rows = thin(self.seen, len(draws.coeffs), window, ROWS_PER_WINDOW)
        self.seen += len(draws.coeffs)
        self.coeffs.append(problem.modes.coordinates(draws.coeffs[rows], which))
        if self.fisher:
            self.scores.append(problem.modes.coordinates(scores_of(draws, problem)[rows], which))

    def refit(
        self, position: Position, problem: Problem, n_draws: int, rng: np.random.Generator
    ) -> None:
        for table in (self.coeffs, self.scores):
            table.keep_last(min(n_draws // 2, ROWS_PER_WINDOW))
        rows = self.coeffs.array()
        if len(rows) < N_BATCHES:
            return
        count = effective_count(rows)
        trust = count**2 / (count**2 + HALF_TRUST**2)
        mean = self.mean + trust * (rows.mean(axis=0) - self.mean)
        if self.fisher:
            information = self.scores.array().var(axis=0)
            variances = 1 / (trust * information + (1 - trust) / self.variances)
        else:
            variances = trust * rows.var(axis=0) + (1 - trust) * self.variances
        count = np.maximum(count, HALF_TRUST)
        self.variances = np.exp(denoise(np.log(variances), 2 / count))
        self.mean = denoise(mean, self.variances / count)
        if self.correlated:
            self.correlation = shrunk_correlation(rows[:, :MAX_CORRELATED], count[:MAX_CORRELATED])
        self.is_fitted, self._reference = True, None

    def reference(self, problem: Problem) -> Reference | None:
        if self._reference is None and self.is_fitted:
            modes = problem.modes
            self._reference = modes.reference(modes.order[:MAX_ACTIVE], self.mean, self.variances)
            if self.correlation is not None:
                self._reference = self._correlate(problem, self._reference.mean, self.correlation)
        return self._reference

    def _correlate(self, problem: Problem, mean: np.ndarray, correlation: np.ndarray) -> Reference:
        leading = len(correlation)
        sds = np.sqrt(self.variances[:leading])
        values, vectors = np.linalg.eigh(correlation * np.outer(sds, sds))
        others = leading + np.flatnonzero(self.variances[leading : 4 * leading] != 1)
        directions = problem.modes.vectors(problem.modes.order[np.r_[:leading, others]])
        directions[:leading] = vectors.T @ directions[:leading]
        return Reference(mean, np.r_[np.maximum(values, 1e-14), self.variances[others]], directions)


def bands(size: int) -> list[slice]:
    """Runs of neighbouring modes, which tend to be alike, widening along the spectrum."""
    edges = [0]
    while edges[-1] < size:
        edges.append(max(edges[-1] + 8, edges[-1] * 3 // 2))
    return [slice(start, stop) for start, stop in pairwise(edges)]


def effective_count(rows: np.ndarray) -> np.ndarray:
    """The effective sample size of each column, by batch means: about 1 for a random walk."""
    batch_means = np.array([batch.mean(axis=0) for batch in np.array_split(rows, N_BATCHES)])
    between, total = batch_means.var(axis=0), rows.var(axis=0)
    share = np.divide(between, total, out=np.ones_like(total), where=total > 1e-24)
    for band in bands(share.size):
        share[band] = share[band].mean()
    return np.clip((N_BATCHES - 1) * (1 / np.maximum(share, 1e-12) - 1), 0, len(rows))


def denoise(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Shrink toward zero by the signal-to-noise ratio of each band; to zero if it is all noise."""
    shrunk = np.zeros_like(values)
    for band in bands(values.size):
        margin = 1 + np.sqrt(2 / values[band].size)
        signal = np.mean(values[band] ** 2) - margin * np.mean(noise[band])
        if signal > 0:
            shrunk[band] = values[band] * signal / (signal + noise[band])
    return shrunk


def shrunk_correlation(rows: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Sample correlations, shrunk by the share of their size that noise explains."""
    centred = rows - rows.mean(axis=0)
    scaled = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-150)
    correlation = scaled.T @ scaled
    np.fill_diagonal(correlation, 0)
    noise = (1 - correlation**2) ** 2 / np.minimum.outer(count, count)
    np.fill_diagonal(noise, 0)
    keep = 1 - noise.sum() / max(np.sum(correlation**2), 1e-300)
    return np.eye(len(count)) + np.clip(keep, 0, 1 - 1 / count.min()) * correlation

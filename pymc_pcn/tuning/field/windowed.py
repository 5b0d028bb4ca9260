"""Moments of the leading modes from a short tune, trusted only as far as the chain has mixed.

Raw moments fail here, because a mode that has not mixed looks narrow. So the first half of the
history is forgotten, estimates are weighted by effective sample count, and those that are no
larger than their noise go back to the prior's.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.moves.kernels.loop import Draws
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.eigen import Reference
from pymc_pcn.references.lifting import embed
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tuning.learner import Learner, Window, scores
from pymc_pcn.tuning.rows import Rows, thin

MAX_ACTIVE = 1024  # a limit that does not depend on the mesh keeps the sampler mesh-invariant
MAX_CORRELATED = 64
ROWS_PER_WINDOW = 1024
HALF_TRUST = 5.0  # the effective count at which an estimate weighs as much as the previous one
N_BATCHES = 8


@dataclass(eq=False)
class WindowedLearner(Learner):
    """The mean and variance of each leading mode."""

    description = "'moments'"
    refits = True
    correlated: ClassVar[bool] = False

    mean: np.ndarray
    variances: np.ndarray
    fisher: bool
    correlation: np.ndarray | None = None
    seen: int = 0
    coeffs: Rows = field(default_factory=Rows)
    scores: Rows = field(default_factory=Rows)

    @classmethod
    def start(cls, window: Window) -> Self:
        which = window.posterior.modes.order[:MAX_ACTIVE]
        mean, variances = window.posterior.modes.marginals(window.plan.initial)
        return cls(mean[which], variances[which], window.plan.fisher)

    def observe(self, draws: Draws, window: Window) -> None:
        which = window.posterior.modes.order[:MAX_ACTIVE]
        rows = thin(self.seen, len(draws.coeffs), window.length, ROWS_PER_WINDOW)
        self.seen += len(draws.coeffs)
        self.coeffs.append(window.posterior.modes.coordinates(draws.coeffs[rows], which))
        if self.fisher:
            own = scores(window.posterior, draws)[rows]
            self.scores.append(window.posterior.modes.coordinates(own, which))

    def refit(self, window: Window) -> None:
        for table in (self.coeffs, self.scores):
            table.keep_last(min(window.n_draws // 2, ROWS_PER_WINDOW))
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
        window.fit.reference = self.reference(window.posterior)

    def reference(self, posterior: Posterior) -> Reference:
        modes, correlation = posterior.modes, self.correlation
        diagonal = modes.reference(modes.order[:MAX_ACTIVE], self.mean, self.variances)
        if correlation is None:
            return diagonal
        leading = len(correlation)
        sds = np.sqrt(self.variances[:leading])
        values, vectors = np.linalg.eigh(correlation * np.outer(sds, sds))
        others = leading + np.flatnonzero(self.variances[leading : 4 * leading] != 1)
        directions = modes.vectors(modes.order[np.r_[:leading, others]])
        directions[:leading] = vectors.T @ directions[:leading]
        variances = np.r_[np.maximum(values, 1e-14), self.variances[others]]
        return Reference(diagonal.mean, variances, directions)


class CorrelatedLearner(WindowedLearner):
    description = "'low_rank', fitted to the draws alone"
    correlated = True


def restated_in_field(reference: Reference, field_map: FieldMap, rank: int = 128) -> Quadratic:
    """The quadratic that best explains the `rank` narrowest directions of a reference."""
    narrow = np.argsort(reference.variances, kind="stable")[:rank]
    narrow = narrow[reference.variances[narrow] < 0.95]
    selection = np.zeros((narrow.size, reference.variances.size))
    selection[np.arange(narrow.size), narrow] = 1
    directions = embed(reference.directions, selection)
    # Row k reads coordinate k back from a field.
    readers = np.linalg.pinv(field_map.apply(directions).T, rcond=1e-4)
    root = np.sqrt(1 / reference.variances[narrow] - 1)[:, None] * readers
    gradient = -(directions @ reference.mean) @ readers
    return Quadratic(field_map(reference.mean), gradient, root, 0.01, "low_rank_cholesky")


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

"""Learn the proposal for a few hyperparameters."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_pcn.moves.hyper import HyperReport
from pymc_pcn.moves.kernels.sweep_loop import INDEPENDENT, WALK
from pymc_pcn.moves.proposals.hyper_proposal import LONGEST_STRIDE, HyperProposal
from pymc_pcn.problem.taped import MAX_WALKED
from pymc_pcn.tuning.field.windowed import shrunk_correlation
from pymc_pcn.tuning.mixing import autocorrelations, denoised
from pymc_pcn.tuning.rows import Rows
from pymc_pcn.tuning.step_size import StepSize

TARGET_ACCEPT = 0.3
MAX_HISTORY = 4096


def corrected(
    proposal: HyperProposal, old: np.ndarray, new: np.ndarray, gains: np.ndarray
) -> HyperProposal:
    """Regress the `gains` in log-density of past moves from `old` to `new`, a row each."""
    (t_old, f_old), (t_new, f_new) = proposal.features(old), proposal.features(new)
    # A proposal far below the chain says only that its place is to be avoided.
    deepest = 8 + proposal.mean.size
    gains = np.clip(gains, -deepest, deepest)
    weights = 1 / (1 + np.abs(gains) / 2) ** 2
    design, target = (
        (f_new - f_old) * np.sqrt(weights),
        (gains - t_new + t_old) * np.sqrt(weights),
    )
    values, vectors = np.linalg.eigh(design @ design.T)
    projected = vectors.T @ (design @ target)
    # The ridge penalty is chosen by generalised cross-validation.
    shrinkage = values / (values + np.geomspace(1e-7, 100, 28)[:, None])
    fits = shrinkage / np.maximum(values, 1e-12) * projected @ vectors.T
    errors = np.square(target - fits @ design).sum(axis=1)
    scores = errors / np.maximum(len(target) - 2 * shrinkage.sum(axis=1), 1e-3) ** 2
    best = fits[np.argmin(scores)]
    return replace(proposal, correction=best, ceiling=float((best @ f_old).max()))


def gaussian_proposal(mean: np.ndarray, covariance: np.ndarray, share: float) -> HyperProposal:
    factor = np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))
    return HyperProposal(mean, factor, 2.38 / np.sqrt(mean.size) / LONGEST_STRIDE, share)


@dataclass(eq=False)
class HyperLearner:
    stride: StepSize = field(default_factory=lambda: StepSize(HyperProposal.stride))
    independent_trials: int = 0
    independent_acceptance: float = 0.0
    moves: Rows = field(default_factory=Rows)  # from where, to where, and the gain in log-density

    def observe(self, proposal: HyperProposal, report: HyperReport) -> HyperProposal:
        self.moves.append(np.c_[report.old, report.new, report.gains])
        if len(self.moves.blocks) > 256:
            self.moves.keep_last(MAX_HISTORY)
        independent, walked = (report.acceptance[report.kinds == k] for k in (INDEPENDENT, WALK))
        self.independent_trials += independent.size
        self.independent_acceptance += float(independent.sum())
        if not walked.size:
            return proposal
        self.stride.update(walked.mean(), TARGET_ACCEPT, walked.size)
        return proposal.with_stride(self.stride.beta)

    def states(self) -> np.ndarray:
        """θ before each of the latest moves."""
        rows = self.moves.array()
        return rows[:, : rows.shape[1] // 2]

    def correlation(self, n_draws: int, substeps: int) -> float:
        """The largest autocorrelation between the latest draws, if they are enough to tell."""
        rows = self.states()[-n_draws * substeps :: substeps]
        return denoised(autocorrelations(rows).max(), len(rows)) if len(rows) >= 20 else -1.0

    def restart(self, proposal: HyperProposal) -> HyperProposal:
        self.stride = StepSize(proposal.stride, count=max(self.stride.count // 4, 30))
        self.independent_trials, self.independent_acceptance = 0, 0.0
        return proposal

    def refit(self, last: HyperProposal) -> HyperProposal:
        self.moves.keep_last(MAX_HISTORY)
        size, moves = last.mean.size, self.moves.array()
        states, gains = self.states(), moves[:, -1:].ravel()
        n_moves = np.count_nonzero(np.diff(states, axis=0).any(axis=1))
        if n_moves < 5:
            return last
        rate = (self.independent_acceptance + 1) / (self.independent_trials + 5)
        has_paths = np.isnan(gains).sum() > len(gains) / 2
        # The start of a chain that is not yet independent of it would mislead for long.
        self.moves.keep_last(len(moves) * 4 // 5 if rate > 0.3 else len(moves) // (3 - has_paths))
        # With few moves, lean on the last fit, or on the spread that the walk's stride implies.
        is_trusted = last.independent_share > 0.5 and rate > 0.15 and not has_paths
        scale = (
            1 if is_trusted or has_paths else LONGEST_STRIDE * last.stride * np.sqrt(size) / 2.38
        )
        weight = n_moves / (n_moves + (10 if has_paths else 2 * size + 5) * (1 + 2 * is_trusted))
        mean = states.mean(axis=0) - is_trusted * (1 - weight) * (states.mean(axis=0) - last.mean)
        sds = states.std(axis=0)
        correlation = shrunk_correlation(states, np.full(size, n_moves / (1 + has_paths)))
        covariance = (
            weight * correlation * np.outer(sds, sds)
            + (1 - weight) * scale**2 * last.factor @ last.factor.T
        )
        share = last.independent_share
        if n_moves >= 10 * size + 10 or self.independent_trials >= 10:
            share = 0.95 if rate > 0.5 else 0.75 if rate > 0.15 else 0.25
        proposal = gaussian_proposal(mean, covariance, share)
        if rate <= 0.15:
            # The coefficients hold θ far tighter than its marginal, so the walk keeps its length.
            shrinkage = np.exp(np.log(np.diag(last.factor) / np.diag(proposal.factor)).mean())
            proposal = proposal.with_stride(min(proposal.stride, last.stride * float(shrinkage)))
        known = moves[~np.isnan(gains)]
        if min(int(n_moves), len(known)) >= 10 * size + 10 and size <= MAX_WALKED:
            proposal = corrected(proposal, known[:, :size], known[:, size:-1], known[:, -1])
        return self.restart(proposal)

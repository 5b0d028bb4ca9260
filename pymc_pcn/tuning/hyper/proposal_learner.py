"""Learn the proposal for a few hyperparameters."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_pcn.moves.hyper import HyperReport
from pymc_pcn.moves.kernels.sweep_loop import INDEPENDENT, PATH, WALK
from pymc_pcn.moves.proposals.hyper_proposal import LONGEST_STRIDE, HyperProposal
from pymc_pcn.problem.taped import MAX_WALKED
from pymc_pcn.tuning.field.windowed import shrunk_correlation
from pymc_pcn.tuning.hyper.box_cox import fitted_warp
from pymc_pcn.tuning.mixing import autocorrelations, denoised
from pymc_pcn.tuning.rows import Rows
from pymc_pcn.tuning.step_size import StepSize

TARGET_ACCEPT = 0.3
MAX_HISTORY, MAX_PAIRS = 4096, 1000


def gaussian_proposal(mean: np.ndarray, covariance: np.ndarray, share: float) -> HyperProposal:
    factor = np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))
    return HyperProposal(mean, factor, 2.38 / np.sqrt(mean.size) / LONGEST_STRIDE, share)


@dataclass(eq=False)
class HyperLearner:
    stride: StepSize = field(default_factory=lambda: StepSize(HyperProposal.stride))
    independent_trials: int = 0
    independent_acceptance: float = 0.0
    visited: Rows = field(default_factory=Rows)  # θ before each move, and that move's kind
    pairs: Rows = field(default_factory=Rows)  # as `fitted_warp` takes them

    def observe(self, proposal: HyperProposal, report: HyperReport) -> HyperProposal:
        self.visited.append(np.c_[report.old, report.kinds])
        if proposal.mean.size <= MAX_WALKED:
            pairs = np.c_[report.old, report.new, report.gains, report.log_odds]
            self.pairs.append(pairs[(report.kinds != PATH) & np.isfinite(pairs).all(axis=1)])
        if len(self.visited.blocks) > 256:
            self.visited.keep_last(MAX_HISTORY)
            self.pairs.keep_last(MAX_PAIRS)
        independent, walked = (report.acceptance[report.kinds == k] for k in (INDEPENDENT, WALK))
        self.independent_trials += independent.size
        self.independent_acceptance += float(independent.sum())
        if not walked.size:
            return proposal
        self.stride.update(walked.mean(), TARGET_ACCEPT, walked.size)
        return proposal.with_stride(self.stride.beta)

    def states(self) -> np.ndarray:
        """θ before each of the latest moves."""
        return self.visited.array()[:, :-1]

    def spread(self, proposal: HyperProposal, count: int) -> tuple[np.ndarray, np.ndarray]:
        """θ's mean over the latest moves, and a root of its covariance."""
        latest = self.states()[-count:]
        # Either the proposal or the draws may be too narrow, if the chain has been slow.
        shifts = (latest - (centre := latest.mean(axis=0))).T / np.sqrt(len(latest))
        return centre, np.c_[proposal.factor, shifts] / np.sqrt(2)

    def correlation(self, n_draws: int, substeps: int) -> float:
        """The largest autocorrelation between the latest draws, if they are enough to tell."""
        rows = self.states()[-n_draws * substeps :: substeps]
        return denoised(autocorrelations(rows).max(), len(rows)) if len(rows) >= 20 else -1.0

    def restart(self, proposal: HyperProposal) -> HyperProposal:
        self.stride = StepSize(proposal.stride, count=max(self.stride.count // 4, 30))
        self.independent_trials, self.independent_acceptance = 0, 0.0
        return proposal

    def refit(self, last: HyperProposal) -> HyperProposal:
        self.visited.keep_last(MAX_HISTORY)
        size, states = last.mean.size, self.states()
        n_moves = np.count_nonzero(np.diff(states, axis=0).any(axis=1))
        if n_moves < 5:
            return last
        rate = (self.independent_acceptance + 1) / (self.independent_trials + 5)
        has_paths = bool(np.mean(self.visited.array()[:, -1] == PATH) > 0.5)
        # The start of a chain that is not yet independent of it would mislead for long.
        count = len(states)
        self.visited.keep_last(count * 4 // 5 if rate > 0.3 else count // (3 - has_paths))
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
        share, is_known = max(last.independent_share, 0.25), n_moves >= 10 * size + 10
        if is_known or self.independent_trials >= 10:
            share = 0.95 if rate > 0.3 else 0.75 if rate > 0.15 else 0.25
        proposal = gaussian_proposal(mean, covariance, share)
        if rate <= 0.15:
            # The coefficients hold θ far tighter than its marginal, so the walk keeps its length.
            shrinkage = np.exp(np.log(np.diag(last.factor) / np.diag(proposal.factor)).mean())
            proposal = proposal.with_stride(min(proposal.stride, last.stride * float(shrinkage)))
        if size <= MAX_WALKED and (is_known or len(self.pairs) >= size * (size + 5)):
            self.pairs.keep_last(min(count, MAX_PAIRS))
            if not is_known:  # so few draws would make the law too narrow
                states = mean + np.sqrt(size) * np.r_[proposal.factor.T, -proposal.factor.T]
            warp = fitted_warp(mean, states, int(n_moves), self.pairs.array())
            proposal = replace(proposal, warp=warp)
        return self.restart(proposal)

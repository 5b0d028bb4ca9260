"""One Metropolis–Hastings move of the hyperparameters, carrying the coefficients along."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_pcn.kernels.transport import transport
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Context, Posterior
from pymc_pcn.references.coordinates import Position
from pymc_pcn.tuning.learner import Fit
from pymc_pcn.tuning.marginal_force import MarginalForce
from pymc_pcn.tuning.tuner import Calibration, Tuner


class Visit(NamedTuple):
    """A state or a proposal, as far as it could be evaluated."""

    hyper: np.ndarray
    context: Context | None = None
    position: Position | None = None

    @property
    def log_density(self) -> float:
        """Without the coefficients' prior; -inf if it failed."""
        if self.context is None or self.position is None:
            return -np.inf
        value = self.context.log_prior - self.position.potential
        return value if np.isfinite(value) else -np.inf


def propose(
    here: Position,
    tuned: Calibration,
    tuner: Tuner | None,
    posterior: Posterior,
    rng: np.random.Generator,
) -> tuple[Visit, float]:
    """A proposal, and the probability of accepting it. A tuner sees it."""
    assert tuned.hyper is not None
    old, fit = posterior.context.hyper, tuned.fit
    if tuned.path is None or fit.quadratic is None:
        hyper, log_odds, is_independent = tuned.hyper.draw(old, rng)
        there, log_ratio = _visit(hyper, here, fit, posterior)
        probability = _probability(log_ratio + log_odds)
        if tuner is not None:
            tuner.hyper.steer(tuned.hyper, probability, is_independent)
    else:
        force, learner = MarginalForce(fit, posterior, here.coeffs), tuner and tuner.paths
        n_kicks = learner.trial(tuned.path, rng) if learner else tuned.path.draw_kicks(rng)
        costly = (lambda at: learner.see(at, force(at))) if learner else force
        hyper, log_odds = tuned.path.follow(old, n_kicks, costly, rng)
        there, log_ratio = _visit(hyper, here, fit, posterior)
        probability = _probability(log_ratio + log_odds)
        if learner:
            learner.steer(tuned.path, n_kicks, probability)
            if there.context and not n_kicks:
                learner.see(hyper, force.at(there.context))
    if tuner is not None:
        tuner.hyper.record(old, hyper, log_ratio)
    return there, probability


def _probability(log_ratio: float) -> float:
    return float(np.exp(min(log_ratio, 0.0))) if log_ratio > -np.inf else 0.0


def _visit(
    hyper: np.ndarray, here: Position, fit: Fit, posterior: Posterior
) -> tuple[Visit, float]:
    """Go to `hyper`. Returns the log acceptance ratio too, but for the proposal's own density."""
    old = posterior.context
    try:
        new = posterior.condition(hyper, old)
    except Infeasible:
        return Visit(hyper), -np.inf
    if not np.isfinite(new.log_prior):
        return Visit(hyper), -np.inf
    coeffs, log_ratio = here.coeffs, 0.0
    # Beside a solver, a move that leaves the field where it is costs next to nothing.
    if (posterior.hyper_needs_solve or not posterior.is_expensive) and not fit.is_dropped:
        ends = fit.under(old, posterior), fit.under(new, posterior)
        coeffs, log_ratio = transport(coeffs, *ends)
    needs_solve = posterior.hyper_needs_solve or coeffs is not here.coeffs
    position = posterior.relocate(replace(here, coeffs=coeffs), new, needs_solve)
    there = Visit(hyper, new, position)
    return there, log_ratio + there.log_density - old.log_prior + here.potential

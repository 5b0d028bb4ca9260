"""One Metropolis–Hastings move of the hyperparameters, carrying the coefficients along.

That is the one-block sampler of Knorr-Held and Rue (2002), with a transport map in place of a
fresh draw of the field. `proposals/transport.py` has the ratio.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_pcn.moves.interface import Parameters, Report, State, Visit
from pymc_pcn.moves.kernels.sweep_loop import INDEPENDENT, WALK
from pymc_pcn.moves.proposals.transport import transport
from pymc_pcn.problem.likelihood import Infeasible

STAGE = "substep"


@dataclass(eq=False, kw_only=True)
class HyperReport(Report):
    """A row for each move."""

    old: np.ndarray
    new: np.ndarray  # as proposed
    gains: np.ndarray  # the posterior's part of the log ratio
    log_odds: np.ndarray  # the proposal's part
    acceptance: np.ndarray
    kinds: np.ndarray


def applies(parameters: Parameters) -> bool:
    return parameters.hyper is not None and parameters.routines is None


def move(
    state: State, parameters: Parameters, rng: np.random.Generator
) -> tuple[State, HyperReport]:
    assert parameters.hyper is not None
    start = state.context.hyper
    hyper, log_odds, is_independent = parameters.hyper.draw(start, rng)
    there, gain = _visit(hyper, state, parameters)
    probability = _probability(gain + log_odds)
    if there.context and there.position and rng.random() < probability:
        state = state._replace(context=there.context, position=there.position)
    return state, HyperReport(
        n_failed=int(there.log_density == -np.inf),
        visit=there,
        old=start[None],
        new=hyper[None],
        gains=np.array([gain]),
        log_odds=np.array([log_odds]),
        acceptance=np.array([probability]),
        kinds=np.array([INDEPENDENT if is_independent else WALK]),
    )


def _probability(log_ratio: float) -> float:
    return float(np.exp(min(log_ratio, 0.0))) if log_ratio > -np.inf else 0.0


def _carries(parameters: Parameters) -> bool:
    """Beside a solver, a move that leaves the field where it is costs next to nothing."""
    posterior = parameters.posterior
    return parameters.carries and (posterior.hyper_needs_solve or not posterior.is_expensive)


def _visit(hyper: np.ndarray, state: State, parameters: Parameters) -> tuple[Visit, float]:
    """Go to `hyper`. Returns the log acceptance ratio too, but for the proposal's own density."""
    posterior, (old, here, _) = parameters.posterior, state
    try:
        new = posterior.condition(hyper, old)
    except Infeasible:
        return Visit(hyper), -np.inf
    if not np.isfinite(new.log_prior):
        return Visit(hyper), -np.inf
    coeffs, log_ratio = here.coeffs, 0.0
    if parameters.quadratic is not None and _carries(parameters):
        ends = [posterior.reference(parameters.quadratic, context) for context in (old, new)]
        coeffs, log_ratio = transport(coeffs, *ends)
    needs_solve = posterior.hyper_needs_solve or coeffs is not here.coeffs
    position = posterior.relocate(replace(here, coeffs=coeffs), new, needs_solve)
    there = Visit(hyper, new, position)
    return there, log_ratio + there.log_density - old.log_prior + here.potential

"""One Metropolis–Hastings move of the hyperparameters, carrying the coefficients along.

That is the one-block sampler of Knorr-Held and Rue (2002), with a transport map in place of a
fresh draw of the field. `proposals/transport.py` has the ratio.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_pcn.moves.interface import Parameters, Report, State, Visit
from pymc_pcn.moves.proposals.marginal_force import MarginalForce
from pymc_pcn.moves.proposals.transport import transport
from pymc_pcn.problem.likelihood import Infeasible

STAGE = "substep"


@dataclass(eq=False, kw_only=True)
class HyperReport(Report):
    visit: Visit
    start: np.ndarray
    gain: float  # the log ratio, but for the proposal's own density
    acceptance: float
    is_independent: bool = False
    # Of a path:
    force: MarginalForce | None = None
    n_kicks: int = 0
    forces: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # after their θ


def applies(parameters: Parameters) -> bool:
    return parameters.hyper is not None


def move(
    state: State, parameters: Parameters, rng: np.random.Generator
) -> tuple[State, HyperReport]:
    start = state.context.hyper
    hyper, log_odds, details = _propose(state, parameters, rng)
    there, gain = _visit(hyper, state, parameters)
    probability = _probability(gain + log_odds)
    if there.context and there.position and rng.random() < probability:
        state = state._replace(context=there.context, position=there.position)
    n_failed = int(there.log_density == -np.inf)
    return state, HyperReport(
        n_failed=n_failed, visit=there, start=start, gain=gain, acceptance=probability, **details
    )


def _propose(
    state: State, parameters: Parameters, rng: np.random.Generator
) -> tuple[np.ndarray, float, dict]:
    """New θ, the proposal's part of the log ratio, and what the report says of it."""
    path, quadratic, context = parameters.path, parameters.quadratic, state.context
    if path is None or quadratic is None:
        assert parameters.hyper is not None
        hyper, log_odds, is_independent = parameters.hyper.draw(context.hyper, rng)
        return hyper, log_odds, {"is_independent": is_independent}
    # The force may read z only if the move keeps that, as it does when it carries the field.
    coeffs = state.position.coeffs if _carries(parameters) else None
    force, forces = MarginalForce(quadratic, parameters.posterior, context, coeffs), []

    def costly(hyper: np.ndarray) -> np.ndarray:
        forces.append((hyper, force(hyper)))
        return forces[-1][1]

    n_kicks = path.draw_kicks(rng) if parameters.n_kicks is None else parameters.n_kicks
    hyper, log_odds = path.follow(context.hyper, n_kicks, costly, rng)
    return hyper, log_odds, {"force": force, "n_kicks": n_kicks, "forces": forces}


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

"""One proposal from many cheap moves, corrected by one true solve.

Hamiltonian paths run on the emulator. If there is a coarse solver, it corrects each pair of paths,
and the true solver corrects a run of those. The fewer such moves are accepted, the more often a
single guided step takes their place.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from pymc_pcn.moves import field as plain
from pymc_pcn.moves.interface import FieldReport, Parameters, State
from pymc_pcn.moves.kernels import delayed_acceptance, hamiltonian
from pymc_pcn.moves.kernels.loop import Draws, Steps, run
from pymc_pcn.moves.proposals.guided import guided
from pymc_pcn.moves.proposals.screen import (
    FULL_PATH,
    MOST_KICKS,
    PATH_ACCEPT,
    REACH_ACCEPT,
    SPAN_ACCEPT,
    CoarseSolve,
)
from pymc_pcn.moves.proposals.stride import Stride
from pymc_pcn.problem.likelihood import Likelihood
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.coordinates import Position
from pymc_pcn.surrogates.linearisation import modelled

STAGE = "field"
# This share of the transitions does not trust the cheap model, so a bad one cannot trap the chain.
PLAIN_SHARE = 0.1
N_PATHS = 2
# Full paths go farthest even if few are accepted. The others creep out of where the emulator errs.
FULL_SHARES = 0.25, 0.8  # where short paths do better, and where they do not
FULL_SPAN = 12  # coarse solves at most, for one true solve
RENEWALS = 2.5  # accepted full paths, past which more of them add little
# The share of guided steps falls from the usual to the least as long moves succeed. It is the most
# where the emulator's Φ is `STALLING` too high, since long moves from there are rejected.
LEAST_GUIDED, USUAL_GUIDED, MOST_GUIDED, STALLING = 0.03, 0.4, 0.9, 4.0


@dataclass(eq=False)
class Trials:
    """The probabilities of acceptance within one move, by the parameter that they tell of."""

    leap: list[float] = field(default_factory=list)
    reach: list[float] = field(default_factory=list)
    span: list[float] = field(default_factory=list)
    kick: list[float] = field(default_factory=list)
    full: list[float] = field(default_factory=list)
    separations: list[float] = field(default_factory=list)  # of the ends of full paths


@dataclass(eq=False, kw_only=True)
class DelayedReport(FieldReport):
    trials: Trials | None  # None if the step's own kernel made the move


def applies(parameters: Parameters) -> bool:
    return parameters.screen is not None


def move(
    state: State, parameters: Parameters, rng: np.random.Generator
) -> tuple[State, FieldReport]:
    if rng.random() < PLAIN_SHARE:
        state, report = plain.move(state, replace(parameters, length=1, n_draws=1), rng)
        return state, DelayedReport.of(report.draws, state.context, trials=None)
    subchain = Subchain(state, parameters, rng)
    there, probability = subchain.move(state.position)
    draws = Draws.at(there, probability, subchain.failure)
    report = DelayedReport.of(draws, state.context, trials=subchain.trials)
    return State(state.context, draws.last(), subchain.latest), report


def has_moved(start: Position, end: Position) -> bool:
    """By more than the rounding of a change of coordinates."""
    return bool(np.abs(end.coeffs - start.coeffs).max() >= 1e-10)


def choice_ratio(share_here: float, share_there: float) -> float:
    """The part of the log ratio of a move that is chosen with these probabilities."""
    return math.log(share_there / share_here)


class Subchain:
    """The work of one move."""

    def __init__(self, state: State, parameters: Parameters, rng: np.random.Generator) -> None:
        assert parameters.screen is not None
        self.posterior, self.cheap, self.rng = parameters.posterior, parameters.screen, rng
        self.context, self.latest = state.context, state.coarse
        self.coordinates = parameters.coordinates(state.context, "all")
        self.emulated = modelled(self.posterior, self.cheap.emulator, context=state.context)
        self.trials = Trials()
        self.failure: Position | None = None  # the proposal, if the true solver failed there

    def move(self, here: Position) -> tuple[Position, float]:
        """Returns the probability of acceptance too."""
        posterior, cheap = self.posterior, self.cheap
        self._share_here = self._guided_share(here)
        if self.rng.random() < self._share_here:
            return self._by_one_kick(here)
        if cheap.error is None:
            there, probability = self._by_paths(here, posterior)
            if posterior.likelihood.solve_coarse is None:
                posterior.n_coarse_evals += self.emulated.n_evals
            return there, probability or 0.0
        coarse = self._coarse_posterior()
        start = end = self._on_coarse(here, coarse)
        full = min(RENEWALS / max(cheap.full_acceptance, 1e-3), FULL_SPAN)
        # Rounded at random, or tuning would settle on a jump and cross it for ever.
        for _ in range(max(math.ceil(full * cheap.span + self.rng.random() - 0.5), 2)):
            end = self._by_paths(end, coarse)[0]
        there, probability = self._correct(here, start, end, posterior)
        if probability is not None:
            self.trials.span.append(probability)
        outputs = (start if there is here else end).byproducts
        self.latest = CoarseSolve(there.field, self.context.params, outputs)
        return there, probability or 0.0

    def _guided_share(self, at: Position) -> float:
        """It depends on the position, so both kinds of move have it in their ratios."""
        posterior, cheap = self.posterior, self.cheap
        if posterior.with_gradient:
            return 0.0
        success = cheap.full_acceptance if cheap.error is None else cheap.span_acceptance
        usual = float(
            np.clip(USUAL_GUIDED * (1 - success / SPAN_ACCEPT), LEAST_GUIDED, MOST_GUIDED)
        )
        outputs = cheap.emulator.forward(at.field)[0]
        emulated = posterior.likelihood.value(at.field, self.context.params, outputs)[0]
        excess = np.nan_to_num(emulated - at.potential, nan=np.inf)
        return usual + (MOST_GUIDED - usual) * float(expit(2 * (excess - STALLING)))

    def _by_one_kick(self, here: Position) -> tuple[Position, float]:
        rng = self.rng
        guide, start = guided(self.posterior, self.context, self.cheap.emulator, here)
        draws = self._run(guide, start, Stride(self.cheap.kick).draw(1, None, False, rng))
        self.trials.kick.append(draws.acceptance[0])
        self.failure, end = draws.failure, draws.last()
        end = replace(end, byproducts=end.byproducts[here.field.size :])
        is_kept = rng.random() < math.exp(choice_ratio(self._share_here, self._guided_share(end)))
        return end if is_kept else here, draws.acceptance[0]

    def _run(self, target: Posterior, start: Position, steps: Steps) -> Draws:
        geometry = self.coordinates.geometry(self.context.params, np.empty(0))
        potential, count = target.potential_fn, steps[0].size
        return run(
            hamiltonian.KERNEL, self.coordinates, geometry, potential, start, steps, count, self.rng
        )

    def _by_paths(self, here: Position, target: Posterior) -> tuple[Position, float | None]:
        emulated, cheap, rng = self.emulated, self.cheap, self.rng
        start = emulated.locate(here.coeffs, emulated.context)
        if not np.isfinite(start.potential):
            return here, None
        is_worth_it = cheap.full_acceptance > REACH_ACCEPT * cheap.reach / 4
        is_full = rng.random() < FULL_SHARES[int(is_worth_it)]
        length = cheap.full_path if is_full else FULL_PATH * cheap.reach * 0.1 ** rng.random()
        end = self.follow_paths(emulated, start, length)
        if is_full:
            self.trials.separations.append(cheap.emulator.separation(start.field, end.field))
        there, probability = self._correct(here, start, end, target)
        if probability is not None:
            (self.trials.full if is_full else self.trials.reach).append(probability)
        return there, probability

    def follow_paths(self, emulated: Posterior, start: Position, length: float) -> Position:
        leap, rng = self.cheap.leap, self.rng
        lengths = length * rng.uniform(0.25, 1.25, N_PATHS)
        longest = math.asin(leap) * rng.uniform(0.8, 1, N_PATHS)
        n_kicks = np.minimum(np.ceil(lengths / longest), 1.5 * MOST_KICKS).astype(np.int64)
        betas, widths = np.sin(np.minimum(lengths / n_kicks, longest)), np.ones(N_PATHS)
        draws = self._run(emulated, start, (betas, n_kicks, widths))
        emulated.n_evals += int(draws.n_evals[0])
        # A path of one kick is shorter than the step size, so its success says nothing of that.
        if n_kicks.max() > 1 or draws.acceptance[0] < PATH_ACCEPT:
            self.trials.leap += [draws.acceptance[0]] * N_PATHS
        return draws.last()

    def _correct(
        self, here: Position, start: Position, end: Position, target: Posterior
    ) -> tuple[Position, float | None]:
        """A cheap chain went from `start`, which is `here`, to `end`. If it stayed, none is due."""
        if not has_moved(start, end):
            return here, None
        there, probability = target.locate(end.coeffs, self.context), 0.0
        potentials = [at.potential for at in (here, start, there, end)]
        if np.isfinite(potentials).all():
            log_ratio = delayed_acceptance.log_ratio(*potentials)
            if target is self.posterior:
                log_ratio += choice_ratio(1 - self._share_here, 1 - self._guided_share(there))
            probability = math.exp(min(log_ratio, 0.0))
        elif target is self.posterior and not np.isfinite(there.potential):
            self.failure = there
        return there if self.rng.random() < probability else here, probability

    def _coarse_posterior(self) -> Posterior:
        posterior, true = self.posterior, self.posterior.likelihood

        def value(field: np.ndarray, params: np.ndarray, outputs: np.ndarray) -> list:
            return list(true.value(field, params, self.cheap.corrected(field, outputs)))

        likelihood = Likelihood(value, solve=posterior.solve_coarse, n_outputs=true.n_outputs)
        coarse = Posterior(likelihood, self.context)
        coarse.solves = posterior.coarse_solves
        return coarse

    def _on_coarse(self, here: Position, coarse: Posterior) -> Position:
        latest, context = self.latest, coarse.context
        is_known = latest is not None and np.array_equal(latest.field, here.field)
        if latest is not None and is_known and np.array_equal(latest.params, context.params):
            outputs = latest.outputs
        else:
            outputs = self.posterior.solve_coarse(here.field, context.params)
        return coarse.relocate(replace(here, byproducts=outputs), context, needs_solve=False)

"""The course of tuning: its windows, and what is learnt at the end of each."""

import logging
from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.adaptation.base import Learner, Problem
from pymc_pcn.adaptation.hyper import HyperProposal
from pymc_pcn.adaptation.low_rank import LowRankLearner
from pymc_pcn.adaptation.mixing import (
    TARGET_CORRELATION,
    TARGET_CORRELATION_WITH_HYPER,
    Mixing,
    autocorrelations,
    choose_substeps,
)
from pymc_pcn.adaptation.online import OnlineLearner, Schedule
from pymc_pcn.adaptation.stand_in import StandIn
from pymc_pcn.adaptation.step_size import StepSize
from pymc_pcn.adaptation.windowed import WindowedLearner
from pymc_pcn.kernels.frame import Position
from pymc_pcn.kernels.reference import prior_reference
from pymc_pcn.kernels.run import Draws

_log = logging.getLogger("pymc.pcn")

# After these draws the windows double. They do not depend on `tune`, which PyMC 5 keeps from steps.
FIRST_WINDOW_ENDS = (0, 5, 25, 50, 75, 100)
TRANSITIONS_PER_UPDATE = 25
SHORT_STEP_BETA = 0.45
POOR_BETA = 0.15  # a fitted reference that needs smaller steps than this gets a rival


@dataclass(frozen=True)
class Plan:
    """What the user's keywords and the model fix for the whole of tuning."""

    target_accept: float
    substeps_cap: int | None  # None if the user chose the substeps
    substeps_floor: int
    schedule: Schedule | None
    may_fall_back: bool
    has_gradient: bool
    uses_path: bool


def window_around(n_draws: int) -> tuple[int, int]:
    """The start and end of the window that the next draw belongs to."""
    ends = list(FIRST_WINDOW_ENDS)
    while ends[-1] <= n_draws:
        ends.append(2 * ends[-1])
    return max(end for end in ends if end <= n_draws), min(end for end in ends if end > n_draws)


@dataclass(eq=False)
class Trial:
    """A diagonal reference that competes with a poor low-rank one for one window."""

    waiting: Learner  # whichever of the two is not in use
    incumbent_beta: float = 0.0
    incumbent_jump: float | None = None  # set once the rival is in use


@dataclass(eq=False)
class Tuner:
    learner: Learner
    step_size: StepSize
    substeps: int
    hyper: HyperProposal | None
    mixing: Mixing = field(default_factory=Mixing)
    n_draws: int = 0
    n_transitions: int = 0
    is_window_over: bool = False
    trial: Trial | None = None
    has_had_trial: bool = False
    needs_whole_gradient: bool = False
    translated: StandIn | None = None  # a diagonal reference, restated in field space

    @property
    def guide(self) -> StandIn | None:
        """What tells a move of the hyperparameters how the reference changes with them."""
        return getattr(self.learner, "stand_in", None) or self.translated

    def draws_until_update(self, plan: Plan) -> int:
        transitions = TRANSITIONS_PER_UPDATE - self.n_transitions % TRANSITIONS_PER_UPDATE
        if plan.schedule is not None:
            every = plan.schedule.every
            transitions = min(transitions, every - self.n_transitions % every)
        elif self.n_draws >= FIRST_WINDOW_ENDS[-1]:
            transitions = 4 * TRANSITIONS_PER_UPDATE  # β has settled, and larger batches are faster
        return min(-(-transitions // self.substeps), window_around(self.n_draws)[1] - self.n_draws)

    def observe(self, draws: Draws, per_draw: int, problem: Problem, plan: Plan) -> None:
        """See draws of `per_draw` transitions each."""
        start, end = window_around(self.n_draws)
        count = len(draws.coeffs)
        self.n_draws += count
        self.n_transitions += count * per_draw
        self.is_window_over = self.n_draws == end
        self.step_size.update(draws.acceptance.mean(), plan.target_accept, count * per_draw)
        self.mixing.observe(draws)
        self.learner.observe(draws, problem, end - start)
        if self.trial is not None and self.trial.incumbent_jump is None:
            self.trial.waiting.observe(draws, problem, end - start)
        if plan.schedule is not None and isinstance(self.learner, OnlineLearner):
            size = plan.schedule.size(self.n_transitions)
            self.learner.n_active = min(size, self.learner.order.size)

    def end_window(
        self, position: Position, problem: Problem, plan: Plan, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Refit everything. Returns coefficients near which the chain should restart, if any."""
        # A path loses energy in the directions that get no kicks, however small its steps are.
        if plan.uses_path and self.n_draws >= 50 and self.step_size.beta < SHORT_STEP_BETA:
            self.needs_whole_gradient = True
        if plan.may_fall_back and self._hold_trial(problem, plan):
            restart = None
        else:
            self._tune_to_mixing(plan)
            restart = self.learner.refit(position, problem, self.n_draws, rng)
        if restart is not None:
            self.step_size = StepSize(max(self.step_size.beta, 0.7))
        elif type(self.learner) not in (Learner, OnlineLearner):
            self.step_size.reopen()
        if self.hyper is not None:
            self.hyper.refit()
            reference = self.learner.reference(problem)
            if reference is not None and not isinstance(self.learner, LowRankLearner):
                self.translated = StandIn.from_reference(reference, problem.field_map, rank=128)
        self.mixing, self.is_window_over = Mixing(), False
        return restart

    def finish(self, plan: Plan) -> None:
        """Use what the last, unfinished window has shown."""
        if self.mixing.n_draws >= min(100, max(self.n_draws // 2, 20)) and not self._judge_trial():
            self._tune_to_mixing(plan, may_change_path=False)

    def _tune_to_mixing(self, plan: Plan, may_change_path: bool = True) -> None:
        mixing = self.mixing
        if mixing.n_draws < 20:
            return
        if plan.uses_path and may_change_path and self.substeps == 1:
            acceptance = mixing.acceptance / mixing.n_draws
            self.step_size.update_path(mixing.typical_correlation(), acceptance)
        if plan.substeps_cap is not None:
            correlation = mixing.slow_correlation()
            if self.hyper is not None and len(self.hyper.history) > 20 * self.substeps:
                stored = self.hyper.history.array()[-mixing.n_draws * self.substeps :]
                correlation = max(correlation, autocorrelations(stored[:: self.substeps]).max())
            limits = plan.substeps_floor, plan.substeps_cap
            target = TARGET_CORRELATION_WITH_HYPER if self.hyper else TARGET_CORRELATION
            self.substeps = choose_substeps(self.substeps, correlation, target, *limits)

    def _hold_trial(self, problem: Problem, plan: Plan) -> bool:
        """Advance the contest between references; say whether the incumbent has just returned."""
        if self.trial is None:
            is_poor = isinstance(self.learner, LowRankLearner) and self.step_size.beta < POOR_BETA
            if (
                is_poor
                and not self.has_had_trial
                and self.n_draws >= (200 if problem.is_expensive else 50)
            ):
                prior = prior_reference(problem.field_map.n_modes)
                rival = WindowedLearner.start(problem, prior, plan.has_gradient, correlated=False)
                self.trial, self.has_had_trial = Trial(rival), True
        elif self.trial.incumbent_jump is not None:
            return self._judge_trial()
        elif self.step_size.beta >= POOR_BETA:
            self.trial, self.has_had_trial = None, False
        elif self.n_draws >= 200:
            incumbent = Trial(self.learner, self.step_size.beta, self.mixing.log_jump())
            self.learner, self.trial = self.trial.waiting, incumbent
        return False

    def _judge_trial(self) -> bool:
        """End a trial in which the rival has run; say whether the incumbent is back."""
        if self.trial is None or self.trial.incumbent_jump is None:
            return False
        trial, jump, self.trial = self.trial, self.trial.incumbent_jump, None
        if self.mixing.log_jump() > jump:
            _log.info("The low-rank reference mixed poorly: falling back to a diagonal one.")
            return False
        self.learner, self.step_size.beta = trial.waiting, trial.incumbent_beta
        return True

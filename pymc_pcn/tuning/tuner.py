"""The course of tuning: its windows, and what is learnt at the end of each."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_pcn.moves.delayed import DelayedReport
from pymc_pcn.moves.hyper import HyperReport
from pymc_pcn.moves.interface import Report
from pymc_pcn.moves.kernels.loop import Draws
from pymc_pcn.moves.kernels.transition import contraction
from pymc_pcn.moves.proposals.hyper_path import JointPath
from pymc_pcn.moves.taped_sweep import Costs
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.problem.taped import MAX_WALKED
from pymc_pcn.references.eigen import prior_reference
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tuning.calibration import Calibration
from pymc_pcn.tuning.field.windowed import WindowedLearner, restated_in_field
from pymc_pcn.tuning.hyper.marginal_mode import find_marginal_mode
from pymc_pcn.tuning.hyper.path_learner import WON_SHARE, PathLearner
from pymc_pcn.tuning.hyper.proposal_learner import HyperLearner, gaussian_proposal
from pymc_pcn.tuning.hyper.strain import is_strained
from pymc_pcn.tuning.learner import Learner, Plan, Window
from pymc_pcn.tuning.loose import Spread
from pymc_pcn.tuning.mixing import Mixing, cheapest_substeps, choose_substeps
from pymc_pcn.tuning.solver.cheap_learner import CheapLearner
from pymc_pcn.tuning.solver.contest import Contest
from pymc_pcn.tuning.step_size import StepSize
from pymc_pcn.tuning.survival import survived

_log = logging.getLogger("pymc.pcn")

# After these draws the windows double. They do not depend on `tune`, which PyMC 5 keeps from steps.
FIRST_WINDOW_ENDS = (0, 5, 25, 50, 75, 100)
TRANSITIONS_PER_UPDATE = 25  # fewer would adapt β sooner, but in smaller and slower batches
# Off a tape a new reference costs many kicks, so a few more are cheaper than a rejected path.
ACCEPT_BESIDE_FACTORS = 0.9
SHORT_STEP_BETA = 0.45  # below this, a path's gradient is worth its cost on all modes
# The autocorrelation between draws at which substeps aim. Here a draw is worth two thirds of an
# independent one, and thinning wastes under a fifth.
TARGET = 0.2
TARGET_WITH_SOLVER = 0.4  # here under a tenth is wasted, of solves that are all of the cost
TARGET_WITH_HYPER = 0.3  # whose moves are too costly to waste as many
TARGET_IN_TUNING = 0.65  # with them: enough to learn from, and cheaper than the draws
TUNING_THRIFT = 4  # on a tape, a substep of tuning counts as so many: enough to learn from
RENEWALS = 4  # of the block in one draw, past which more cannot help
POOR_BETA = 0.15  # a fitted reference that needs smaller steps is tried against a diagonal one
CONTESTED_BETA = 0.4  # or, beside a solver, against the prior
LAST_FIT = 0.85  # the share of a budget after which it comes


def window_around(n_draws: int) -> tuple[int, int]:
    """The start and end of the window that the next draw belongs to."""
    ends = list(FIRST_WINDOW_ENDS)
    while ends[-1] <= n_draws:
        ends.append(2 * ends[-1])
    return max(end for end in ends if end <= n_draws), min(end for end in ends if end > n_draws)


@dataclass(eq=False)
class Incumbent:
    """A low-rank fit and how it mixed, set aside for one window while a diagonal one is tried."""

    quadratic: Quadratic | None
    beta: float
    log_jump: float


@dataclass(eq=False)
class Tuner:
    """Tuning's scratch state. It writes what it learns to a `Calibration`."""

    learner: Learner
    hyper: HyperLearner = field(default_factory=HyperLearner)
    mixing: Mixing = field(default_factory=Mixing)
    n_draws: int = 0
    n_transitions: int = 0
    is_window_over: bool = False
    fallback: WindowedLearner | None = None
    uses_fallback: bool = False
    incumbent: Incumbent | None = None
    has_had_trial: bool = False
    joint: PathLearner = field(default_factory=PathLearner)
    costs: tuple[float, float] | None = None  # of the latest sweeps, if they were on a tape
    contest: Contest | None = None
    cheap: CheapLearner | None = None
    n_solves: int = 0
    is_spent: bool = False  # whether the next solves would exceed the budget
    spread: Spread = field(default_factory=Spread)

    @property
    def _active(self) -> Learner:
        return self.fallback if self.fallback and self.uses_fallback else self.learner

    def draws_until_update(self, substeps: int, plan: Plan) -> int:
        transitions = TRANSITIONS_PER_UPDATE - self.n_transitions % TRANSITIONS_PER_UPDATE
        if schedule := plan.schedule:
            transitions = min(transitions, schedule.every - self.n_transitions % schedule.every)
        elif self.n_draws >= FIRST_WINDOW_ENDS[-1]:
            transitions = 4 * TRANSITIONS_PER_UPDATE  # β has settled, and larger batches are faster
        return min(-(-transitions // substeps), window_around(self.n_draws)[1] - self.n_draws)

    def _is_rivals_turn(self) -> bool:
        return self.contest is not None and self.contest.is_rivals_turn(self.n_draws)

    def uses_prior(self, tuned: Calibration) -> bool:
        """Whether the next draw does, in place of the learnt reference."""
        return tuned.fit.is_dropped != self._is_rivals_turn()

    def step_size(self, tuned: Calibration) -> StepSize:
        return (
            self.contest.step_size if self.contest and self._is_rivals_turn() else tuned.step_size
        )

    def steer_field(self, tuned: Calibration, draws: Draws, plan: Plan) -> None:
        """By transitions of the step's own kernel."""
        if plan.target_accept:
            is_raised, count = plan.may_raise_target and self.costs is None, len(draws.coeffs)
            target = ACCEPT_BESIDE_FACTORS if is_raised else plan.target_accept
            self.step_size(tuned).update(draws.acceptance.mean(), target, count * draws.substeps)

    def steer(self, tuned: Calibration, report: Report, plan: Plan) -> None:
        """By one move. Where the field's kernel makes all of its moves, β waits for the draw."""
        if isinstance(report, HyperReport):
            self._steer_hyper(tuned, report)
        elif isinstance(report, DelayedReport):
            if report.trials is None:
                self.steer_field(tuned, report.draws, plan)
            elif tuned.fit.cheap is not None:
                tuned.fit.cheap.steer(report.trials)

    def _steer_hyper(self, tuned: Calibration, report: HyperReport) -> None:
        assert tuned.hyper is not None
        tuned.hyper = self.hyper.observe(tuned.hyper, report)
        tuned.joint = self.joint.observe(tuned.joint, report)

    def observe(self, draws: Draws, window: Window) -> None:
        (start, end), count = window_around(self.n_draws), len(draws.coeffs)
        self.n_draws += count
        self.n_transitions += count * draws.substeps
        self.is_window_over, window.length = self.n_draws == end, end - start
        self.mixing.observe(draws)
        heavy, units = window.posterior.heavy_tails
        self.spread.observe(draws.coeffs[:, heavy] / units)
        for learner in filter(None, dict.fromkeys([self._active, self.fallback])):
            learner.observe(draws, window)
        if window.posterior.likelihood.is_delayed:
            self.cheap = self.cheap or CheapLearner.start(self.learner.linear, window)
            with survived("a new cheap model"):
                self.cheap.observe(window)

    def search(self, tuned: Calibration, window: Window) -> np.ndarray | None:
        """Let the learner search. Returns the best coefficients so far, if there is a new fit."""
        best = self.learner.search(window)
        if best is not None:
            tuned.step_size, self.cheap = StepSize(max(tuned.step_size.beta, 0.7)), None
        return best

    def count_solves(self, count: int, budget: int | None) -> None:
        """Near the end of a budget, close the window: the rest settles the step size."""
        before, self.n_solves = self.n_solves, self.n_solves + count
        if budget is not None and before < LAST_FIT * budget <= self.n_solves:
            self.is_window_over = not self.learner.is_searching

    def end_window(self, tuned: Calibration, window: Window) -> np.ndarray | None:
        """Refit everything. Returns coefficients near which the chain should restart, if any."""
        posterior, plan, fit, restart = window.posterior, window.plan, tuned.fit, None
        window.n_draws = self.n_draws
        window.hyper_root = tuned.hyper.factor if tuned.hyper else None
        # A path loses energy in the directions that get no kicks, however small its steps are.
        if plan.uses_path and self.n_draws >= 50 and tuned.step_size.beta < SHORT_STEP_BETA:
            tuned.needs_whole_gradient = True
        self._judge_contest(tuned, plan)
        self._judge_spread(tuned)
        if not self._hold_trial(tuned, window):
            self._tune_to_mixing(tuned, posterior, plan, is_final=False)
            with survived("a new reference"):
                self._centre_hyper(tuned, window)
                restart = self._active.refit(window)
        if restart is not None:
            if tuned.hyper and window.may_restart and not posterior.is_expensive:
                window.coeffs = restart
                self._search_hyper(tuned, window)
                restart = window.coeffs
            tuned.step_size = StepSize(max(tuned.step_size.beta, 0.7))
        elif self._active.refits:
            tuned.step_size.reopen()
        if tuned.hyper is not None:
            self._refit_hyper(tuned, window, is_final=not window.may_restart)
            if fit.reference is not None:
                with survived("a reference that follows the hyperparameters"):
                    fit.quadratic = restated_in_field(fit.reference, posterior.field_map)
        self.mixing, self.is_window_over = Mixing(), False
        return restart

    def finish(self, tuned: Calibration, window: Window) -> None:
        """Use what the last, unfinished window has shown."""
        posterior, plan = window.posterior, window.plan
        self._judge_contest(tuned, plan)
        self._judge_spread(tuned)
        if self.contest is not None:
            self.contest.is_over = True
        if self.cheap is not None:
            with survived("a new cheap model"):
                self.cheap.refit(window)
        is_enough = self.mixing.n_draws >= min(100, max(self.n_draws // 2, 20))
        if is_enough and not self._judge_trial(tuned):
            self._tune_to_mixing(tuned, posterior, plan, is_final=True)
        if is_enough:
            self._refit_hyper(tuned, window, is_final=True)

    def _centre_hyper(self, tuned: Calibration, window: Window) -> None:
        """A quadratic that follows θ is best near the θ of its fit, so make that a typical one."""
        posterior, lean = window.posterior, getattr(tuned.fit.quadratic, "lean", None)
        if lean is None or tuned.hyper is None or not self.hyper.visited:
            return
        count = self.mixing.n_draws * tuned.substeps
        centre, window.hyper_root = self.hyper.spread(tuned.hyper, count)
        with suppress(Infeasible):
            posterior.context = posterior.condition(centre, posterior.context)

    def _judge_spread(self, tuned: Calibration) -> None:
        if (is_loose := self.spread.is_loose()) is not None:
            tuned.is_loose, self.spread = is_loose, Spread()

    @survived("a new proposal for the hyperparameters")
    def _refit_hyper(self, tuned: Calibration, window: Window, is_final: bool) -> None:
        if tuned.hyper is None:
            return
        correlation = self.hyper.correlation(self.mixing.n_draws, tuned.substeps)
        tuned.hyper = self.hyper.refit(tuned.hyper)
        if self.costs is None:
            return
        costs, variances = Costs(*self.costs), np.sum(tuned.hyper.factor**2, axis=1)
        plan, strained = window.plan, False
        if self.hyper.visited and self.n_draws >= FIRST_WINDOW_ENDS[-1]:
            spread = self.hyper.spread(tuned.hyper, self.mixing.n_draws * tuned.substeps)
            strained = is_strained(window.posterior, tuned.fit.quadratic, *spread)
        tuned.joint, speedup = self.joint.choose(tuned.joint, variances, costs, strained, is_final)
        if plan.substeps_range and self.mixing.n_draws >= 20 and (is_final or self.n_draws > 25):
            rate = max(np.clip(correlation, 0.03, 0.98) ** speedup, self.mixing.slow_correlation())
            cost = costs.mean(tuned.joint) * (1 if is_final else TUNING_THRIFT)
            tuned.substeps = cheapest_substeps(tuned.substeps, rate, cost)

    @survived("the search for the hyperparameters' mode")
    def _search_hyper(self, tuned: Calibration, window: Window) -> None:
        """After the first fit, take θ to its mode too, and begin its proposals from there."""
        posterior = window.posterior
        if (covariance := find_marginal_mode(window, self._active)) is None:
            return
        proposal = gaussian_proposal(posterior.context.hyper, covariance, 0.6)
        self.hyper, self.joint = HyperLearner(), PathLearner()
        tuned.hyper = self.hyper.restart(proposal)
        if posterior.taped and proposal.mean.size > MAX_WALKED:
            tuned.joint = JointPath(WON_SHARE)

    @survived("a new number of substeps")
    def _tune_to_mixing(
        self, tuned: Calibration, posterior: Posterior, plan: Plan, is_final: bool
    ) -> None:
        mixing, substeps = self.mixing, tuned.substeps
        if mixing.n_draws < 20:
            return
        acceptance = mixing.acceptance / mixing.n_draws
        if plan.uses_path and not is_final and substeps == 1:
            correlation = mixing.typical_correlation()
            tuned.step_size.update_path(correlation, acceptance, tuned.hyper is not None)
        if plan.substeps_range is None or self.costs is not None:
            return
        (least, most), correlation = plan.substeps_range, mixing.slow_correlation()
        if posterior.is_conditional:
            # Once a draw has renewed the block, it is the other step that sets the pace.
            renewal = acceptance * (1 if plan.uses_path else contraction(tuned.step_size.beta))
            most = min(most, max(least, 4, int(RENEWALS / max(renewal, 1e-6))))
        if tuned.hyper is None:
            target = TARGET_WITH_SOLVER if posterior.is_expensive else TARGET
            made = mixing.n_transitions / mixing.n_draws
            tuned.substeps = choose_substeps(made, correlation, target, (least, most))
            return
        correlation = max(correlation, self.hyper.correlation(mixing.n_draws, substeps))
        if is_final or self._active.needs_draws:
            target = TARGET_WITH_HYPER
        elif self.n_draws >= FIRST_WINDOW_ENDS[-1]:
            target, most = TARGET_IN_TUNING, most // 4 + 1
        else:
            return
        tuned.substeps = choose_substeps(substeps, correlation, target, (least, most))

    def _judge_contest(self, tuned: Calibration, plan: Plan) -> None:
        fit, contest = tuned.fit, self.contest
        if contest is None:
            if plan.may_drop and self.n_draws >= 25 and tuned.step_size.beta < CONTESTED_BETA:
                self.contest = Contest(StepSize(tuned.step_size.beta / 4))
        elif contest.favours_prior(fit.is_dropped) != fit.is_dropped:
            tuned.step_size, contest.step_size = contest.step_size, tuned.step_size
            fit.is_dropped = not fit.is_dropped

    def _hold_trial(self, tuned: Calibration, window: Window) -> bool:
        """Advance the contest between references; say whether the incumbent has just returned."""
        plan, posterior, beta = window.plan, window.posterior, tuned.step_size.beta
        if not plan.may_fall_back or self.has_had_trial:
            return self._judge_trial(tuned)
        # A diagonal reference cannot beat one that has all of the curvature.
        is_whole = tuned.fit.quadratic is not None and tuned.fit.quadratic.root.ndim == 1
        if beta >= POOR_BETA or is_whole:
            self.fallback = None
        elif self.fallback is None and self.n_draws >= (200 if posterior.is_expensive else 50):
            prior = prior_reference(posterior.field_map.n_modes)
            plan = replace(plan, initial=prior, fisher=not posterior.is_expensive)
            self.fallback = WindowedLearner.start(replace(window, plan=plan))
        elif self.fallback is not None and self.n_draws >= 200:
            self.incumbent = Incumbent(tuned.fit.quadratic, beta, self.mixing.log_jump())
            tuned.fit.quadratic, self.uses_fallback, self.has_had_trial = None, True, True
        return False

    def _judge_trial(self, tuned: Calibration) -> bool:
        """End a trial in which the diagonal reference has run; say whether it lost."""
        incumbent, self.incumbent = self.incumbent, None
        if incumbent is None:
            return False
        if self.mixing.log_jump() > incumbent.log_jump:
            _log.info("The low-rank reference mixed poorly: falling back to a diagonal one.")
            return False
        tuned.fit.reference, tuned.fit.quadratic = None, incumbent.quadratic
        self.fallback, self.uses_fallback, tuned.step_size.beta = None, False, incumbent.beta
        return True

"""One Markov chain on a posterior."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_pcn.engine.field_move import FieldMove, Turn
from pymc_pcn.engine.hyper_move import Visit, propose
from pymc_pcn.engine.options import Options
from pymc_pcn.engine.restart import position_near
from pymc_pcn.engine.scouting import scout, scouts_share
from pymc_pcn.engine.strategy import make_plan
from pymc_pcn.kernels import tail_jump
from pymc_pcn.kernels.loop import Draws, batch_size
from pymc_pcn.kernels.transition import Kernel, contraction
from pymc_pcn.problem.likelihood import OutOfSolves
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.coordinates import Position
from pymc_pcn.references.eigen import Reference
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.tuning.curvature import truncated
from pymc_pcn.tuning.failures import survived
from pymc_pcn.tuning.hyper import HyperProposal
from pymc_pcn.tuning.learner import Window
from pymc_pcn.tuning.step_size import StepSize
from pymc_pcn.tuning.tuner import Calibration, Tuner

Stats = dict[str, np.ndarray]
VALUES_AHEAD = 2**22  # in the draws that wait for PyMC
MISMATCH_STATS = ("output_error", "solver_noise", "unexplored_error")


@dataclass(eq=False)
class ChainState:
    position: Position
    tuned: Calibration
    tuner: Tuner | None  # None once nothing adapts


class Outcome(NamedTuple):
    """Draws, and the stats that they share."""

    draws: Draws
    beta: float
    n_active: int
    hyper_acceptance_rate: float = np.nan


class Chain:
    """Call `start`, or set `state`; then `advance`. All else here follows from `state`."""

    state: ChainState

    def __init__(self, kernel: Kernel, options: Options, posterior: Posterior) -> None:
        self.kernel, self.options, self.posterior = kernel, options, posterior
        self.plan = make_plan(kernel, options, posterior)
        self.visits: list[Visit] = []  # some proposals behind the latest draws, for an audit

    @cached_property
    def _field_move(self) -> FieldMove:
        return FieldMove(self.kernel, self.plan, self.options.is_defensive)

    def start(self, position: Position, is_tuning: bool, rng: np.random.Generator) -> None:
        options, posterior, hyper = self.options, self.posterior, self.posterior.context.hyper
        substeps = 2 if self.kernel.uses_path or posterior.is_expensive else 4
        if hyper.size and not (posterior.is_expensive or self.plan.learner.needs_draws):
            substeps = 1
        tuned = Calibration(
            StepSize(float(options.beta)),
            substeps if options.substeps == "auto" else int(options.substeps),
            HyperProposal(hyper.copy(), 0.5 * np.eye(hyper.size)) if hyper.size else None,
        )
        learner = self.plan.learner.start(Window(tuned.fit, self.plan, posterior, rng, position))
        self.state = ChainState(position, tuned, Tuner(learner))
        if options.reference is not None and is_tuning:
            self._restart_near(options.reference.mean, rng)

    @np.errstate(all="ignore")
    def end_tuning(self, rng: np.random.Generator) -> None:
        if self.state.tuner is not None:
            self.state.tuner.finish(self.state.tuned, self._window(True, rng))
        if not self.options.adapt_after_tuning:
            self.state.tuner = None

    def here(self) -> Visit:
        context = self.posterior.context
        return Visit(context.hyper, context, self.state.position)

    def reference(self) -> ReferenceMeasure:
        fit = self.state.tuned.fit
        return self._field_move.reference(fit, self.posterior, fit.is_dropped)

    def eigenpairs(self) -> Reference:
        """The reference in the form that users see."""
        reference, quadratic = self.reference(), self.state.tuned.fit.quadratic
        if isinstance(reference, Reference) or quadratic is None:
            return reference  # type: ignore[return-value]
        posterior = self.posterior
        quadratic = quadratic.following(partial(posterior.measure, context=posterior.context))
        return Reference.of(truncated(quadratic, posterior.field_map), posterior.field_map)

    @np.errstate(all="ignore")  # a wild proposal may overflow, and is then counted as failed
    def advance(self, is_tuning: bool, rng: np.random.Generator) -> tuple[np.ndarray, Stats]:
        """The coefficients of some draws, a row each, and their stats. θ is in the context."""
        tuned, tuner, posterior = self.state.tuned, self.state.tuner, self.posterior
        budget, self.visits = self.options.tuning_solves if is_tuning else None, []
        if budget is None or tuner is None:
            shared = self._draw(is_tuning, rng)._asdict()
        else:
            shared = self._draw_within(budget, tuner, rng)._asdict()
        draws = shared.pop("draws")
        draws.n_evals[0] += posterior.n_evals
        if tuner is not None:
            tuner.count_solves(int(draws.n_evals.sum()), budget)
        if posterior.is_expensive:
            shared |= dict(zip(MISMATCH_STATS, astuple(tuned.fit.mismatch), strict=True))
            shared["n_coarse_evals"] = posterior.n_coarse_evals
        posterior.n_evals = posterior.n_coarse_evals = 0
        return draws.coeffs, {
            "acceptance_rate": draws.acceptance,
            "potential": draws.potentials,
            "n_evals": draws.n_evals,
            "n_failed": draws.n_failed,
            **{name: np.full(len(draws.coeffs), value) for name, value in shared.items()},
        }

    def _draw_within(self, budget: int, tuner: Tuner, rng: np.random.Generator) -> Outcome:
        """A draw of tuning. Once the solves are spent, the chain stands still."""
        posterior, pending = self.posterior, self.posterior.n_evals
        posterior.solves_left = left = budget - tuner.n_solves - pending
        try:
            if left > 0 and not tuner.is_spent:
                return self._draw(True, rng)
        except OutOfSolves:
            tuner.is_spent = True
            posterior.n_evals = pending + left - int(posterior.solves_left)
        finally:
            posterior.solves_left = np.inf
        return self._outcome(Draws.at(self.state.position, 0.0))

    def _outcome(self, draws: Draws, hyper_acceptance: float = np.nan) -> Outcome:
        beta = self.state.tuned.step_size.beta
        return Outcome(draws, beta, self.reference().n_active, hyper_acceptance)

    def _window(self, is_tuning: bool, rng: np.random.Generator) -> Window:
        # What cannot change by ever smaller amounts stays as it is after tuning.
        fixed: dict = {"substeps_range": None, "may_drop": False, "may_fall_back": False}
        plan = self.plan if is_tuning else replace(self.plan, **fixed)
        state = self.state
        return Window(state.tuned.fit, plan, self.posterior, rng, state.position, is_tuning)

    def _turn(self) -> Turn:
        tuned, tuner = self.state.tuned, self.state.tuner
        if tuner and tuner.contest and tuner.contest.is_rivals_turn(tuner.n_draws):
            step_size, uses_prior = tuner.contest.step_size, not tuned.fit.is_dropped
        else:
            step_size, uses_prior = tuned.step_size, tuned.fit.is_dropped
        return Turn(self.posterior, tuned, step_size, uses_prior, tuner is not None)

    def _draw(self, is_tuning: bool, rng: np.random.Generator) -> Outcome:
        tuned, tuner, posterior = self.state.tuned, self.state.tuner, self.posterior
        if tuner is not None and tuner.is_window_over:
            context = posterior.context
            restart = tuner.end_window(tuned, self._window(is_tuning, rng))
            if not (restart is not None and is_tuning and self._restart_near(restart, rng)):
                posterior.context = context  # a search may have moved it
        if tuner is not None and tuner.learner.is_searching:
            best = tuner.search(tuned, self._window(is_tuning, rng))
            if is_tuning:
                return self._keep_up(best, tuner.learner.is_searching, rng)
        posterior.solves, posterior.coarse_solves = (None, None) if tuner is None else ([], [])
        turn, start = self._turn(), self.state.position
        # Another step would make draws stale that were made ahead, and no solve may be wasted.
        may_batch = not (posterior.is_conditional or posterior.is_expensive)
        substeps = max(tuned.substeps - (self._scout(turn, rng) if is_tuning else 0), 1)
        # Tuning fits the bulk of the posterior, and a draw far out in a tail would spoil that.
        loose = self._loose() if not is_tuning else np.empty(0, int)
        n_failed = self._jump(loose, rng)
        if tuned.hyper is None:
            count = self._batch() if may_batch and not loose.size else 1
            outcome = self._outcome(self._move_field(turn, count, substeps, rng))
        else:
            outcome = self._outcome(*self._alternate(turn, substeps, rng))
        outcome.draws.n_failed[0] += n_failed
        if tuned.fit.cheap is None:
            self._field_move.steer(turn, outcome.draws)
        if tuner is not None and not tuner.learner.is_searching:
            if tuner.contest is not None:
                tuner.contest.observe(start.field, outcome.draws, turn.uses_prior)
            tuner.observe(outcome.draws, self._window(is_tuning, rng))
        return outcome

    def _loose(self) -> np.ndarray:
        """Places among the heavy-tailed coefficients."""
        is_loose, count = self.state.tuned.is_loose, self.posterior.heavy_tails[0].size
        return np.arange(count) if is_loose is None else np.flatnonzero(is_loose)

    def _jump(self, loose: np.ndarray, rng: np.random.Generator) -> int:
        """Returns how often a solver failed. So far out, an overflow of Φ is no failure."""
        posterior, (heavy, units), n_failed = self.posterior, self.posterior.heavy_tails, 0
        for size in tail_jump.subset_sizes(loose.size):
            here, chosen = self.state.position, rng.choice(loose, size, replace=False)
            coeffs, log_ratio = tail_jump.jump(here.coeffs, heavy[chosen], units[chosen], rng)
            there = posterior.locate(coeffs, posterior.context)
            n_failed += bool(np.isnan(there.outputs(posterior.likelihood.n_outputs)).any())
            log_ratio += here.potential - there.potential
            if np.log(rng.random()) < log_ratio < np.inf:
                self.state.position = there
        return n_failed

    def _scout(self, turn: Turn, rng: np.random.Generator) -> int:
        """Give some of a draw's solves to the emulator's scout. Returns how many."""
        cheap, tuner = turn.tuned.fit.cheap, self.state.tuner
        if cheap is None or tuner is None or tuner.cheap is None:
            return 0
        count = rng.binomial(turn.tuned.substeps, scouts_share(cheap))
        for _ in range(count):
            scout(tuner.cheap, self._field_move.subchain(turn, rng), self.state.position)
        with survived("a new cheap model"):
            tuner.cheap.observe(self._window(True, rng), is_scouts=True)
        self.posterior.solves, self.posterior.coarse_solves = [], []
        return count

    def _keep_up(
        self, best: np.ndarray | None, is_searching: bool, rng: np.random.Generator
    ) -> Outcome:
        """A draw beside a search: θ waits, and the chain follows, lest tuning end first."""
        state, posterior, turn = self.state, self.posterior, self._turn()
        if best is not None and not is_searching:
            self._restart_near(best, rng)
        elif best is not None:
            found = posterior.locate(best, posterior.context)
            state.position = found if np.isfinite(found.potential) else state.position
        draws = self._field_move.plain(turn, state.position, 1, 1, rng)
        state.position = draws.last()
        return self._outcome(self._field_move.steer(turn, draws))

    def _batch(self) -> int:
        """How many draws to make at once, which shares the noise batch and Python's overhead."""
        tuner, substeps = self.state.tuner, self.state.tuned.substeps
        field_map = self.posterior.field_map
        count = max(batch_size(field_map.n_modes + field_map.size) // substeps, 1)
        count = min(count, max(VALUES_AHEAD // max(self.posterior.n_stored, 1), 1))
        return min(count, tuner.draws_until_update(substeps, self.plan)) if tuner else count

    def _move_field(
        self, turn: Turn, n_draws: int, substeps: int, rng: np.random.Generator
    ) -> Draws:
        draws = self._field_move(turn, self.state.position, n_draws, substeps, rng)
        self.state.position, context = draws.last(), self.posterior.context
        if draws.failure is not None:
            self.visits.append(Visit(context.hyper, context, draws.failure))
        return draws

    def _move_hyper(self, rng: np.random.Generator) -> tuple[float, bool]:
        """Returns the probability of acceptance, and whether the proposal failed."""
        state, posterior = self.state, self.posterior
        there, probability = propose(state.position, state.tuned, state.tuner, posterior, rng)
        if there.context and there.position and rng.random() < probability:
            state.position, posterior.context = there.position, there.context
        self.visits = [*(v for v in self.visits[-1:] if v.log_density == -np.inf), there]
        return probability, there.log_density == -np.inf

    def _alternate(
        self, turn: Turn, substeps: int, rng: np.random.Generator
    ) -> tuple[Draws, float]:
        """One draw, each substep of which moves the hyperparameters and then the field."""
        tuned, kernel, length = self.state.tuned, self.kernel, 1
        if self.plan.substeps_range is not None and kernel.uses_beta and not kernel.uses_path:
            # About enough field transitions to renew the coordinates that the move holds fixed.
            rate = self.options.target_accept * contraction(tuned.step_size.beta)
            length = int(np.clip(1 / rate, 1, 1 if self.posterior.is_expensive else 8))
        outcomes, parts = [], []
        for _ in range(substeps):
            outcomes.append(self._move_hyper(rng))
            parts.append(self._move_field(turn, 1, length, rng))
        acceptance, n_failed = map(sum, zip(*outcomes, strict=True))
        draw = Draws.joined(parts)
        draw.n_failed += n_failed
        return draw, acceptance / substeps

    def _restart_near(self, mode: np.ndarray, rng: np.random.Generator) -> bool:
        found = position_near(mode, self.reference(), self.posterior, rng)
        self.state.position = found or self.state.position
        return found is not None

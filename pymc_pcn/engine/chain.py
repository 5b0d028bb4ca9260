"""One Markov chain on a posterior: it runs the moves, and lets tuning act between them."""

from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_pcn.engine.options import Options
from pymc_pcn.engine.setting import Setting
from pymc_pcn.engine.strategy import make_plan
from pymc_pcn.moves import field, sweep
from pymc_pcn.moves.hyper import HyperReport
from pymc_pcn.moves.interface import FieldReport, Parameters, Report, State, Visit
from pymc_pcn.moves.kernels.loop import Draws, batch_size
from pymc_pcn.moves.kernels.transition import Kernel
from pymc_pcn.moves.proposals.hyper_proposal import HyperProposal
from pymc_pcn.moves.proposals.screen import CoarseSolve
from pymc_pcn.moves.taped_sweep import Costs, SweepReport
from pymc_pcn.problem.likelihood import OutOfSolves
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.coordinates import Position
from pymc_pcn.references.eigen import Reference
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.tuning.calibration import Calibration
from pymc_pcn.tuning.field.curvature import truncated
from pymc_pcn.tuning.learner import Window
from pymc_pcn.tuning.restart import position_near
from pymc_pcn.tuning.solver.scouting import send_scout
from pymc_pcn.tuning.step_size import StepSize
from pymc_pcn.tuning.tuner import Tuner

Stats = dict[str, np.ndarray]
VALUES_AHEAD = 2**22  # in the draws that wait for PyMC
BATCH_OPERATIONS = 2e10  # in one compiled call, which Ctrl-C does not interrupt
MISMATCH_STATS = ("output_error", "solver_noise", "unexplored_error")


@dataclass(eq=False)
class ChainState:
    position: Position
    tuned: Calibration
    tuner: Tuner | None  # None once nothing adapts
    coarse: CoarseSolve | None = None
    hyper: np.ndarray | None = None  # θ, if the chain is ahead of the draws that PyMC has taken


class Outcome(NamedTuple):
    """Draws, and the stats that they share."""

    draws: Draws
    beta: float
    n_active: int
    hyper_acceptance_rate: np.ndarray | float = np.nan


class Chain:
    """Call `start`, or set `state`; then `advance`. All else here follows from `state`."""

    state: ChainState

    def __init__(self, kernel: Kernel, options: Options, posterior: Posterior) -> None:
        self.kernel, self.options, self.posterior = kernel, options, posterior
        self.plan = make_plan(kernel, options, posterior)
        self.visits: list[Visit] = []  # some proposals behind the latest draws, for an audit
        self.stored: np.ndarray | None = None  # their values, if a tape has recorded them
        self._setting = Setting(kernel, options, self.plan, posterior)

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
        fixed = self._setting.fixed_reference(fit, fit.is_dropped)
        return fixed or fit.under(self.posterior.context, self.posterior) or self.plan.initial

    def eigenpairs(self) -> Reference:
        """The reference in the form that users see."""
        reference, quadratic = self.reference(), self.state.tuned.fit.quadratic
        if isinstance(reference, Reference) or quadratic is None:
            return reference  # type: ignore[return-value]
        posterior = self.posterior
        quadratic = posterior.follow(quadratic, posterior.context)
        return Reference.of(truncated(quadratic, posterior.field_map), posterior.field_map)

    def parameters(self, is_tuning: bool) -> Parameters:
        """Of the moves, by what has been learnt so far."""
        return self._setting.parameters(
            self.posterior, self.state.tuned, self.state.tuner, is_tuning
        )

    @np.errstate(all="ignore")  # a wild proposal may overflow, and is then counted as failed
    def advance(self, is_tuning: bool, rng: np.random.Generator) -> tuple[np.ndarray, Stats]:
        """The coefficients of some draws, a row each, and their stats. θ is in the context."""
        tuned, tuner, posterior = self.state.tuned, self.state.tuner, self.posterior
        self.stored = self.state.hyper = None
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
        if size := posterior.context.hyper.size:
            shared |= {"n_hyper": size, "path_share": tuned.joint.share if tuned.joint else 0.0}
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

    def _draw(self, is_tuning: bool, rng: np.random.Generator) -> Outcome:
        tuned, tuner, posterior = self.state.tuned, self.state.tuner, self.posterior
        if tuner is None:
            posterior.solves = posterior.coarse_solves = None
            return self._sweep(is_tuning, rng)
        if tuner.is_window_over:
            context = posterior.context
            restart = tuner.end_window(tuned, self._window(is_tuning, rng))
            if not (restart is not None and is_tuning and self._restart_near(restart, rng)):
                posterior.context = context  # a search may have moved it
        if tuner.learner.is_searching:
            best = tuner.search(tuned, self._window(is_tuning, rng))
            if is_tuning:
                return self._keep_up(best, tuner, rng)
        posterior.solves, posterior.coarse_solves = [], []
        start, outcome = self.state.position, self._sweep(is_tuning, rng)
        if tuned.fit.cheap is None:
            tuner.steer_field(tuned, outcome.draws, self.plan)
        if not tuner.learner.is_searching:
            if tuner.contest is not None:
                tuner.contest.observe(start.field, outcome.draws, tuner.uses_prior(tuned))
            tuner.observe(outcome.draws, self._window(is_tuning, rng))
        return outcome

    def _sweep(self, is_tuning: bool, rng: np.random.Generator) -> Outcome:
        """One draw or, if the field's kernel is all that runs, perhaps a batch of them."""
        tuned, tuner, parameters = self.state.tuned, self.state.tuner, self.parameters(is_tuning)
        substeps, length = tuned.substeps, parameters.length
        if is_tuning and tuner is not None and tuner.cheap is not None:
            n_scouted = send_scout(tuner.cheap, substeps, parameters, self._window(True, rng))
            # The scout's solves may have given the first cheap model, or a new one.
            substeps, parameters = max(substeps - n_scouted, 1), self.parameters(True)
        reports = self._run(sweep.OPENING, parameters, rng)
        if parameters.routines is not None:
            return self._on_tape(replace(parameters, substeps=substeps), reports, rng)
        if sweep.moves_of(sweep.SUBSTEP, parameters) == [field]:
            n_draws = 1 if reports else self._batch()
            parameters = replace(parameters, length=substeps, n_draws=n_draws)
            reports += self._run(sweep.SUBSTEP, parameters, rng)
        else:
            for _ in range(substeps):
                if tuner is not None:
                    parameters = replace(self.parameters(is_tuning), length=length)
                reports += self._run(sweep.SUBSTEP, parameters, rng)
        draws = Draws.joined([r.draws for r in reports if isinstance(r, FieldReport)])
        draws.n_failed[0] += sum(report.n_failed for report in reports)
        rates = [report.acceptance[0] for report in reports if isinstance(report, HyperReport)]
        return self._outcome(draws, sum(rates) / len(rates) if rates else np.nan)

    def _on_tape(
        self, parameters: Parameters, opening: list[Report], rng: np.random.Generator
    ) -> Outcome:
        """As many draws as take a fraction of a second."""
        tuner, posterior = self.state.tuner, self.posterior
        costs = Costs.of(parameters, posterior.context)
        n_draws = BATCH_OPERATIONS // (costs.mean(parameters.joint) * parameters.substeps)
        n_draws = min(n_draws, VALUES_AHEAD // (posterior.n_stored + posterior.field_map.size), 100)
        if tuner is not None:
            tuner.costs = costs.substep, costs.kick
            n_draws = min(n_draws, tuner.draws_until_update(parameters.substeps, self.plan))
        n_draws = 1 if opening or posterior.is_conditional else max(int(n_draws), 1)
        [report] = self._run(sweep.SUBSTEP, replace(parameters, n_draws=n_draws), rng)
        assert isinstance(report, SweepReport)
        report.draws.n_failed[0] += sum(own.n_failed for own in opening)
        rates = report.moves.acceptance.reshape(n_draws, -1).mean(axis=1)
        self.stored, self.state.hyper = report.stored, report.visit and report.visit.hyper
        return Outcome(report.draws, parameters.stride.beta, posterior.field_map.n_modes, rates)

    def _run(
        self, stages: tuple[str, ...], parameters: Parameters, rng: np.random.Generator
    ) -> list[Report]:
        own, posterior, reports = self.state, self.posterior, []
        for module in sweep.moves_of(stages, parameters):
            state = State(posterior.context, own.position, own.coarse)
            (posterior.context, own.position, own.coarse), report = module.move(
                state, parameters, rng
            )
            reports.append(report)
            for part in [report.moves, report] if isinstance(report, SweepReport) else [report]:
                if own.tuner is not None:
                    own.tuner.steer(own.tuned, part, self.plan)
                if part.visit is not None:
                    failed = [visit for visit in self.visits if visit.log_density == -np.inf]
                    self.visits = [*failed[-1:], part.visit]
        return reports

    def _keep_up(self, best: np.ndarray | None, tuner: Tuner, rng: np.random.Generator) -> Outcome:
        """A draw beside a search: θ waits, and the chain follows, lest tuning end first."""
        own, posterior = self.state, self.posterior
        if best is not None and not tuner.learner.is_searching:
            self._restart_near(best, rng)
        elif best is not None:
            found = posterior.locate(best, posterior.context)
            own.position = found if np.isfinite(found.potential) else own.position
        parameters = replace(self.parameters(True), length=1)
        state, report = field.move(State(posterior.context, own.position), parameters, rng)
        own.position = state.position
        tuner.steer_field(own.tuned, report.draws, self.plan)
        return self._outcome(report.draws)

    def _batch(self) -> int:
        """How many draws to make at once, which shares the noise batch and Python's overhead."""
        tuner, substeps, posterior = self.state.tuner, self.state.tuned.substeps, self.posterior
        # Another step would make draws stale that were made ahead, and no solve may be wasted.
        if posterior.is_conditional or posterior.is_expensive:
            return 1
        field_map = posterior.field_map
        count = max(batch_size(field_map.n_modes + field_map.size) // substeps, 1)
        count = min(count, max(VALUES_AHEAD // max(posterior.n_stored, 1), 1))
        return min(count, tuner.draws_until_update(substeps, self.plan)) if tuner else count

    def _restart_near(self, mode: np.ndarray, rng: np.random.Generator) -> bool:
        found = position_near(mode, self.reference(), self.posterior, rng)
        self.state.position = found or self.state.position
        return found is not None

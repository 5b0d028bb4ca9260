"""One Markov chain on a posterior."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_pcn.engine.hyper_move import Visit, visit
from pymc_pcn.engine.options import Options
from pymc_pcn.engine.strategy import images_are_cheap, make_plan
from pymc_pcn.kernels.loop import Draws, batch_size, run
from pymc_pcn.kernels.transition import Kernel, contraction
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.coordinates import Coordinates, Position, Scope
from pymc_pcn.references.eigen import Reference
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.tuning.curvature import truncated
from pymc_pcn.tuning.hyper import HyperProposal
from pymc_pcn.tuning.learner import Window
from pymc_pcn.tuning.step_size import StepSize
from pymc_pcn.tuning.tuner import Calibration, Tuner

Stats = dict[str, np.ndarray]


@dataclass(eq=False)
class ChainState:
    position: Position
    tuned: Calibration
    tuner: Tuner | None  # None once nothing adapts


class Chain:
    """Call `start`, or set `state`; then `advance`. All else here follows from `state`."""

    state: ChainState

    def __init__(self, kernel: Kernel, options: Options, posterior: Posterior) -> None:
        self.kernel, self.options, self.posterior = kernel, options, posterior
        self.plan = make_plan(kernel, options, posterior)
        self.visits: list[Visit] = []  # some proposals behind the latest draws, for an audit
        self._coordinates: tuple[tuple, Coordinates] | None = None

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
        learner = self.plan.learner.start(
            Window(tuned.fit, self.plan, posterior, rng, position.coeffs)
        )
        self.state = ChainState(position, tuned, Tuner(learner))
        if options.reference is not None and is_tuning:
            self._restart_near(options.reference.mean, rng)

    def end_tuning(self) -> None:
        if self.state.tuner is not None:
            self.state.tuner.finish(self.state.tuned, self.posterior, self.plan)
        if not self.options.adapt_after_tuning:
            self.state.tuner = None

    def here(self) -> Visit:
        context = self.posterior.context
        return Visit(context.hyper, context, self.state.position)

    def reference(self) -> ReferenceMeasure:
        fit, posterior = self.state.tuned.fit, self.posterior
        return fit.reference or fit.under(posterior.context, posterior) or self.plan.initial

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
        # Substeps set the cost, so they stay as they are after tuning.
        plan = self.plan if is_tuning or not tuner else replace(self.plan, substeps_range=None)
        window = Window(tuned.fit, plan, posterior, rng, self.state.position.coeffs, is_tuning)
        if tuner is not None and tuner.is_window_over:
            context, restart = posterior.context, tuner.end_window(tuned, window)
            if not (restart is not None and is_tuning and self._restart_near(restart, rng)):
                posterior.context = context  # a search may have moved it
        posterior.solves, self.visits = None if tuner is None else [], []
        beta = tuned.step_size.beta
        # Another step would make draws stale that were made ahead, and no solve may be wasted.
        may_batch = not (posterior.is_conditional or posterior.is_expensive)
        hyper_acceptance = np.nan
        if tuned.hyper is None:
            draws = self._move_field(self._batch() if may_batch else 1, tuned.substeps, rng)
        else:
            draws, hyper_acceptance = self._alternate(tuned.hyper, rng)
        count, n_active = len(draws.coeffs), self.reference().n_active
        if tuner is not None:
            tuner.observe(draws, tuned, window)
        draws.n_evals[0] += posterior.n_evals
        posterior.n_evals = 0
        return draws.coeffs, {
            "acceptance_rate": draws.acceptance,
            "hyper_acceptance_rate": np.full(count, hyper_acceptance),
            "beta": np.full(count, beta),
            "potential": draws.potentials,
            "n_active": np.full(count, n_active),
            "n_evals": draws.n_evals,
            "n_failed": draws.n_failed,
        }

    def _batch(self) -> int:
        """How many draws to make at once, which shares the noise batch and Python's overhead."""
        tuner, substeps = self.state.tuner, self.state.tuned.substeps
        field_map = self.posterior.field_map
        count = max(batch_size(field_map.n_modes + field_map.size) // substeps, 1)
        return min(count, tuner.draws_until_update(substeps, self.plan)) if tuner else count

    def _scope(self) -> Scope:
        tuned = self.state.tuned
        is_low_rank = tuned.fit.reference is None and tuned.fit.quadratic is not None
        is_enough = is_low_rank and not tuned.needs_whole_gradient
        if not self.kernel.uses_gradient:
            return None
        return "active" if is_enough and images_are_cheap(self.posterior.field_map) else "all"

    def _current_coordinates(self) -> Coordinates:
        posterior, reference = self.posterior, self.reference()
        follows = getattr(self.state.tuned.fit.quadratic, "probe", None) is not None
        is_final = self.state.tuner is None and not (posterior.basis_moves or follows)
        key = reference, posterior.field_map, self._scope(), is_final
        if self._coordinates is None or self._coordinates[0] != key:
            if self.kernel.uses_spectrum:
                reference = replace(self.plan.initial, directions=posterior.modes.rotation)
            self._coordinates = key, reference.coordinates(*key[1:])
        return self._coordinates[1]

    def _move_field(self, n_draws: int, substeps: int, rng: np.random.Generator) -> Draws:
        state, posterior, kernel = self.state, self.posterior, self.kernel
        coordinates, context = self._current_coordinates(), posterior.context
        spectrum = posterior.modes.spectrum if kernel.uses_spectrum else np.empty(0)
        geometry, potential = coordinates.geometry(context.params, spectrum), posterior.potential_fn
        sds = coordinates.sds if self.options.is_defensive else None
        steps = state.tuned.step_size.draw(n_draws * substeps, sds, kernel.uses_path, rng)
        draws = run(kernel, coordinates, geometry, potential, state.position, steps, substeps, rng)
        draws.n_evals *= posterior.evals_per_call
        state.position = draws.last()
        if draws.failure is not None:
            self.visits.append(Visit(context.hyper, context, draws.failure))
        return draws

    def _move_hyper(self, proposal: HyperProposal, rng: np.random.Generator) -> tuple[float, bool]:
        """Returns the probability of acceptance, and whether the proposal failed."""
        state, posterior = self.state, self.posterior
        old = posterior.context.hyper
        hyper, log_odds, is_independent = proposal.draw(old, rng)
        there, log_ratio = visit(hyper, state.position, state.tuned.fit, posterior)
        probability = float(np.exp(min(log_ratio + log_odds, 0.0))) if log_ratio > -np.inf else 0.0
        if there.context and there.position and rng.random() < probability:
            state.position, posterior.context = there.position, there.context
        if state.tuner is not None:
            move = np.concatenate([old, hyper, [log_ratio if log_ratio > -np.inf else -np.inf]])
            state.tuner.hyper.observe(proposal, move, probability, is_independent)
        self.visits = [*(v for v in self.visits[-1:] if v.log_density == -np.inf), there]
        return probability, there.log_density == -np.inf

    def _alternate(self, proposal: HyperProposal, rng: np.random.Generator) -> tuple[Draws, float]:
        """One draw, each substep of which moves the hyperparameters and then the field."""
        tuned, kernel, length = self.state.tuned, self.kernel, 1
        if self.plan.substeps_range is not None and kernel.uses_beta and not kernel.uses_path:
            # About enough field transitions to renew the coordinates that the move holds fixed.
            rate = self.options.target_accept * contraction(tuned.step_size.beta)
            length = int(np.clip(1 / rate, 1, 1 if self.posterior.is_expensive else 8))
        outcomes, parts = [], []
        for _ in range(tuned.substeps):
            outcomes.append(self._move_hyper(proposal, rng))
            parts.append(self._move_field(1, length, rng))
        acceptance, n_failed = map(sum, zip(*outcomes, strict=True))
        draw = parts.pop()
        for part in parts:
            draw.acceptance += part.acceptance
            draw.n_evals += part.n_evals
            draw.n_failed += part.n_failed
        draw.acceptance /= tuned.substeps
        draw.n_failed += n_failed
        draw.substeps *= tuned.substeps
        return draw, acceptance / tuned.substeps

    def _restart_near(self, mode: np.ndarray, rng: np.random.Generator) -> bool:
        """Jump to a draw from the reference or, if that is far worse than it should be, to mode."""
        posterior, reference = self.posterior, self.reference()
        # The search for a sharp mode may have stopped short of the reference's mean.
        centres = [posterior.locate(at, posterior.context) for at in (mode, reference.mean)]
        centre = min(
            centres,
            key=lambda at: np.nan_to_num(at.potential + at.coeffs @ at.coeffs / 2, nan=np.inf),
        )
        mode, noise = centre.coeffs, rng.standard_normal(mode.size)
        draw = posterior.locate(mode + reference.colour(noise) - reference.mean, posterior.context)
        # Ψ at the draw less Ψ at the mode, which is zero if the reference is the posterior.
        squares = draw.coeffs @ draw.coeffs - mode @ mode - noise @ noise
        if -np.inf < draw.potential - centre.potential + squares / 2 < 50:
            self.state.position = draw
        elif np.isfinite(centre.potential):
            self.state.position = centre
        return self.state.position in (draw, centre)

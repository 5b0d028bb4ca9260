"""One chain: keep it in step with PyMC's point, and advance it."""

import logging
from dataclasses import replace
from typing import NoReturn

import numpy as np

from pymc_pcn.adaptation.online import OnlineLearner
from pymc_pcn.adaptation.surrogate import SurrogateLearner
from pymc_pcn.bases.field_map import FieldMap
from pymc_pcn.kernels.frame import DenseFrame, Frame
from pymc_pcn.kernels.lifted import contraction
from pymc_pcn.kernels.reference import Reference, count_active, prior_reference, stretch
from pymc_pcn.kernels.run import Draws, batch_size, run
from pymc_pcn.model.cut import flatten
from pymc_pcn.model.evaluator import Infeasible, Point
from pymc_pcn.steps.audit import Visit, audit, is_due
from pymc_pcn.steps.hyper_move import move_hyper
from pymc_pcn.steps.posterior import infeasible_start
from pymc_pcn.steps.state import ChainState, Queue
from pymc_pcn.steps.strategy import Strategy

_log = logging.getLogger("pymc.pcn")
_NO_SPECTRUM = np.empty(0)


class Chain:
    """Whatever this object holds beside `state` is a cache, which `state` determines."""

    def __init__(self, strategy: Strategy, state: ChainState | None = None) -> None:
        self.strategy, self._state = strategy, state
        self.kernel, self.options, self.plan = strategy.kernel, strategy.options, strategy.plan
        self.posterior = strategy.posterior
        self.target = target = self.posterior.target
        self.names = [*target.block_names, *target.hyper_names, *target.outside_names]
        self._prior = prior_reference(target.n_modes)
        self._frame: Frame | None = None
        self._visits: list[Visit] = []  # proposals behind the latest draws, for the audit
        self.posterior.read_data()
        self.posterior.n_evals = 0

    @property
    def state(self) -> ChainState:
        assert self._state is not None
        return self._state

    @property
    def has_started(self) -> bool:
        return self._state is not None

    def is_at(self, point: Point) -> bool:
        """Whether nothing that the step reads has changed since its last draw."""
        if self._state is None or self.posterior.context is None or self.posterior.has_new_data():
            return False
        values = self._state.values
        for name in self.names:
            if np.asarray(point[name]).tobytes() != values[name].tobytes():
                return False
        return True

    def follow(self, point: Point, is_tuning: bool, rng: np.random.Generator) -> None:
        """Move to `point`, recomputing only what its changes have made stale."""
        posterior, target, state = self.posterior, self.target, self._state
        if posterior.has_new_data():
            posterior.read_data()
        known = {} if state is None or state.checksum != posterior.checksum else state.values
        changed = frozenset(
            name
            for name in self.names
            if name not in known or not np.array_equal(point[name], known[name])
        )
        # Copies, since a worker process overwrites the point that it hands over.
        values = {n: np.array(point[n]) if n in changed else known[n] for n in self.names}
        try:
            posterior.context = context = target.condition(values, posterior.context)
            if state is not None and not changed:
                return
            if state and changed.isdisjoint([*target.block_names, *target.whitening_inputs]):
                position = posterior.relocate(state.position, changed, context)
            else:
                position = posterior.locate(target.whiten(values, context), context)
        except Infeasible as error:
            self._refuse(Visit(dict(point), None, None), error)
        if not np.isfinite(position.potential):
            cause = f"the potential (minus the log-likelihood) is {position.potential}"
            self._refuse(Visit(dict(point), context, position), cause)
        if not np.isfinite(context.log_prior):
            cause = f"the log-density of the priors is {context.log_prior}"
            self._refuse(Visit(dict(point), context, position), cause)
        if state is None and not posterior.has_finite_gradient(position):
            raise infeasible_start("the gradient of the log-likelihood is not finite")
        if state is not None:
            state.position, state.values, state.queue = position, values, None
            state.is_audited &= state.checksum == posterior.checksum
            state.checksum = posterior.checksum
            return
        tuner = self.strategy.new_tuner(flatten([values[n] for n in target.hyper_names]), rng)
        self._state = ChainState(position, tuner, values, posterior.checksum)
        self._state.reading = int(posterior.reading)
        if self.options.reference is not None and is_tuning:
            self._restart_near(self.options.reference.mean, rng)

    def _refuse(self, visit: Visit, cause: object) -> NoReturn:
        audit(self.posterior, visit)
        failure = self.posterior.functions.last_failure
        raise infeasible_start(f"{cause}, as {failure}" if failure else cause)

    def tune_unseen(self, n_draws: int, rng: np.random.Generator) -> None:
        """Tune for this many draws, which nobody stores."""
        while self.state.tuner.n_draws < n_draws:
            self.advance(True, rng)
            assert self.state.queue is not None
            self.posterior.n_evals += int(self.state.queue.stats["n_evals"].sum())
        self.state.queue = None

    def reference(self) -> Reference:
        if self.posterior.context is None:
            self.posterior.context = self.target.condition(self.state.values)
        learnt = self.state.tuner.learner.reference(self.posterior)
        return learnt or self.options.reference or self._prior

    def advance(self, is_tuning: bool, rng: np.random.Generator) -> None:
        """Refill the queue of draws."""
        state, posterior, plan = self.state, self.posterior, self.plan
        tuner = state.tuner
        adapts = is_tuning or self.options.adapt_after_tuning
        if adapts and tuner.is_window_over:
            # Restarts are no Markov move, and substeps set the cost: both end with tuning.
            frozen = plan if is_tuning else replace(plan, substeps_cap=None)
            restart = tuner.end_window(state.position, posterior, frozen, rng)
            if restart is not None and is_tuning:
                self._restart_near(restart, rng)
        logs_solves = adapts and isinstance(tuner.learner, SurrogateLearner)
        posterior.functions.log = [] if logs_solves else None

        beta, before = tuner.step_size.beta, tuner.n_draws
        self._visits = []
        if tuner.hyper is None:
            per_draw = tuner.substeps
            draws = self._move_field(self._lookahead(adapts), per_draw, rng)
        else:
            draws, per_draw = self._alternate(adapts, rng)
        n_active = self._count_active()
        if adapts:
            tuner.observe(draws, per_draw, posterior, plan)

        if is_due(before, tuner.n_draws) or not state.is_audited:
            self._audit_thoroughly()
        self._audit_failures()

        draws.n_evals[0] += posterior.n_evals
        posterior.n_evals, count = 0, len(draws.coeffs)
        values = self.target.colour(draws.coeffs, state.values, posterior.current)
        values |= {name: state.values[name][None] for name in self.target.hyper_names}
        stats = {
            "acceptance_rate": draws.acceptance,
            "beta": np.full(count, beta),
            "potential": draws.potentials,
            "n_active": np.full(count, n_active),
            "n_evals": draws.n_evals,
            "n_failed": draws.n_failed,
        }
        state.queue = Queue(values, stats)

    def _here(self) -> Visit:
        return Visit(self.state.values, self.posterior.current, self.state.position)

    def _audit_thoroughly(self) -> None:
        self.state.is_audited = True
        audit(self.posterior, self._here())
        for visit in self._visits[-1:]:
            audit(self.posterior, visit, self._here())

    def _audit_failures(self) -> None:
        failed = [visit for visit in self._visits if visit.has_failed]
        if failed:
            count = self.state.n_failures = self.state.n_failures + 1
            if count <= 16 or count.bit_count() <= 2:
                audit(self.posterior, failed[-1], self._here())

    def freeze(self, name: str) -> None:
        """End tuning. Draws made ahead under tuning are dropped; the chain goes on after them."""
        state = self.state
        state.tuner.finish(self.plan)
        state.queue, state.is_frozen = None, True
        if self.plan.substeps_cap is not None:
            tuner, cap = state.tuner, self.plan.substeps_cap
            message = "%s: %d substeps for each draw (at most %d), beta = %.3g"
            _log.info(message, name, tuner.substeps, cap, tuner.step_size.beta)

    def _count_active(self) -> int:
        learner = self.state.tuner.learner
        if isinstance(learner, OnlineLearner):
            return learner.n_active
        return count_active(self.reference())

    def _lookahead(self, adapts: bool) -> int:
        """How many draws to make at once, which shares the noise batch and Python's overhead."""
        tuner, posterior = self.state.tuner, self.posterior
        # Another step would make the draws stale, and a solver's work must never be discarded.
        if self.target.outside_names or posterior.is_expensive:
            return 1
        width = self.target.n_modes + posterior.field_map.size
        count = max(batch_size(width) // tuner.substeps, 1)
        return min(count, tuner.draws_until_update(self.plan)) if adapts else count

    def _current_frame(self) -> Frame:
        reference, field_map = self.reference(), self.posterior.field_map
        if self.kernel.uses_spectrum:
            reference = replace(reference, directions=self.posterior.modes.rotation)
        scope, frame = self.strategy.gradient_scope(self.state.tuner), self._frame
        is_final = self.state.is_frozen and not self.options.adapt_after_tuning
        is_final = is_final and not self.target.field_inputs and reference.directions is not None
        kind = DenseFrame if is_final and field_map.is_dense else Frame
        if (
            frame is None
            or type(frame) is not kind
            or frame.field_map is not field_map
            or frame.reference.mean is not reference.mean
            or frame.gradient != scope
        ):
            frame = self._frame = kind(reference, field_map, scope)
        return frame

    def _move_field(self, n_draws: int, substeps: int, rng: np.random.Generator) -> Draws:
        state, posterior, kernel = self.state, self.posterior, self.kernel
        frame, potential = self._current_frame(), posterior.potential_fn
        spectrum = posterior.spectrum if kernel.uses_spectrum else _NO_SPECTRUM
        geometry = frame.geometry(posterior.current.params, spectrum)
        sds = frame.sds if self.strategy.guards else None
        steps = state.tuner.step_size.draw(n_draws * substeps, sds, kernel.uses_path, rng)
        draws = run(
            kernel.propose, frame, geometry, potential, state.position, steps, substeps, rng
        )
        draws.n_evals *= posterior.evals_per_call
        state.position = draws.last()
        if draws.failure is not None:
            self._visits.append(Visit(state.values, posterior.current, draws.failure))
        return draws

    def _alternate(self, adapts: bool, rng: np.random.Generator) -> tuple[Draws, int]:
        """One draw, each substep of which moves the hyperparameters and then the field."""
        state, posterior, tuner = self.state, self.posterior, self.state.tuner
        assert tuner.hyper is not None
        length = 1
        if self.plan.substeps_cap is not None and not self.kernel.uses_path:
            # About enough field transitions to renew the coordinates that the move holds fixed.
            rate = self.plan.target_accept * contraction(tuner.step_size.beta)
            length = int(np.clip(1 / rate, 1, 1 if posterior.is_expensive else 8))
        n_failed, parts = 0, []
        for _ in range(tuner.substeps):
            visit = move_hyper(state, posterior, tuner.hyper, self._guide, adapts, rng)
            self._visits = [*(v for v in self._visits[-1:] if v.has_failed), visit]
            n_failed += visit.has_failed
            parts.append(self._move_field(1, length, rng))
        total = replace(
            parts[-1],
            acceptance=np.mean([part.acceptance for part in parts], axis=0),
            n_evals=np.sum([part.n_evals for part in parts], axis=0),
            n_failed=np.sum([part.n_failed for part in parts], axis=0) + n_failed,
        )
        return total, tuner.substeps * length

    def _guide(self, field_map: FieldMap) -> Reference:
        """The reference as a function of the basis, for the move of the hyperparameters."""
        stand_in = self.state.tuner.guide
        return self._prior if stand_in is None else stand_in.reference(field_map)

    def _restart_near(self, mode: np.ndarray, rng: np.random.Generator) -> None:
        """Jump to a draw from the reference or, if that is far worse than it should be, to mode."""
        posterior, reference = self.posterior, self.reference()
        centre = posterior.locate(mode, posterior.current)
        noise = rng.standard_normal(mode.size)
        draw = posterior.locate(mode + stretch(reference, noise, 0.5), posterior.current)
        # Ψ at the draw less Ψ at the mode, which is zero if the reference is the posterior.
        squares = draw.coeffs @ draw.coeffs - mode @ mode - noise @ noise
        if np.isfinite(draw.potential) and draw.potential - centre.potential + squares / 2 < 50:
            self.state.position = draw
        elif np.isfinite(centre.potential):
            self.state.position = centre

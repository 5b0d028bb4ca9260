"""Transitions of the coefficients, with the hyperparameters fixed."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_pcn.engine.strategy import images_are_cheap
from pymc_pcn.engine.subchain import Subchain
from pymc_pcn.kernels.loop import Draws, run
from pymc_pcn.kernels.transition import Kernel
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.coordinates import Coordinates, Position, Scope
from pymc_pcn.references.eigen import prior_reference
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.tuning.learner import Fit, Plan
from pymc_pcn.tuning.step_size import StepSize
from pymc_pcn.tuning.tuner import Calibration

# Of the transitions beside a cheap model, this share does not trust it: a bad one cannot trap them.
PLAIN_SHARE = 0.1


class Turn(NamedTuple):
    """What the transitions of one draw go by."""

    posterior: Posterior
    tuned: Calibration
    step_size: StepSize
    uses_prior: bool  # in place of the learnt reference
    adapts: bool


@dataclass(eq=False)
class FieldMove:
    kernel: Kernel
    plan: Plan
    is_defensive: bool

    def __post_init__(self) -> None:
        self._prior = prior_reference(self.plan.initial.mean.size)
        self._known: dict[Scope, tuple[tuple, Coordinates]] = {}

    def reference(self, fit: Fit, posterior: Posterior, uses_prior: bool) -> ReferenceMeasure:
        if uses_prior:
            return self._prior
        return fit.reference or fit.under(posterior.context, posterior) or self.plan.initial

    def __call__(
        self, turn: Turn, start: Position, n_draws: int, substeps: int, rng: np.random.Generator
    ) -> Draws:
        if turn.tuned.fit.cheap is None:
            return self.plain(turn, start, n_draws, substeps, rng)
        parts = []
        for _ in range(substeps):
            if rng.random() < PLAIN_SHARE:
                parts.append(self.steer(turn, self.plain(turn, start, 1, 1, rng)))
            else:
                subchain = self.subchain(turn, rng)
                parts.append(Draws.at(*subchain.move(start), subchain.failure))
                if turn.adapts:
                    subchain.cheap.steer(subchain.trials)
            start = parts[-1].last()
        return Draws.joined(parts)

    def subchain(self, turn: Turn, rng: np.random.Generator) -> Subchain:
        cheap, coordinates = turn.tuned.fit.cheap, self._coordinates(turn, "all")
        assert cheap is not None
        return Subchain(turn.posterior, cheap, coordinates, rng)

    def plain(
        self, turn: Turn, start: Position, n_draws: int, substeps: int, rng: np.random.Generator
    ) -> Draws:
        """By the step's own kernel."""
        posterior, kernel = turn.posterior, self.kernel
        coordinates = self._coordinates(turn, self._scope(turn))
        spectrum = posterior.modes.spectrum if kernel.uses_spectrum else np.empty(0)
        geometry = coordinates.geometry(posterior.context.params, spectrum)
        sds = coordinates.sds if self.is_defensive and not turn.uses_prior else None
        steps = turn.step_size.draw(n_draws * substeps, sds, kernel.uses_path, rng)
        draws = run(
            kernel, coordinates, geometry, posterior.potential_fn, start, steps, substeps, rng
        )
        draws.n_evals *= posterior.evals_per_call
        return draws

    def steer(self, turn: Turn, draws: Draws) -> Draws:
        """Tune the step size by these plain transitions."""
        if turn.adapts and (target := self.plan.target_accept):
            count = len(draws.coeffs)
            turn.step_size.update(draws.acceptance.sum() / count, target, count * draws.substeps)
        return draws

    def _scope(self, turn: Turn) -> Scope:
        fit = turn.tuned.fit
        is_low_rank = fit.reference is None and fit.quadratic is not None and not turn.uses_prior
        is_enough = is_low_rank and not turn.tuned.needs_whole_gradient
        if not self.kernel.uses_gradient:
            return None
        return "active" if is_enough and images_are_cheap(turn.posterior.field_map) else "all"

    def _coordinates(self, turn: Turn, scope: Scope) -> Coordinates:
        posterior, fit = turn.posterior, turn.tuned.fit
        reference = self.reference(fit, posterior, turn.uses_prior)
        follows = getattr(fit.quadratic, "probe", None) is not None
        is_final = not (turn.adapts or posterior.basis_moves or follows)
        key = reference, posterior.field_map, scope, is_final
        if scope not in self._known or self._known[scope][0] != key:
            if self.kernel.uses_spectrum:
                reference = replace(self.plan.initial, directions=posterior.modes.rotation)
            self._known[scope] = key, reference.coordinates(*key[1:])
        return self._known[scope][1]

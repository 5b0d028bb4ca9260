"""A low-rank reference: from the mode at first, and then from averages over the posterior."""

from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.adaptation.base import Differentiable, Learner, Problem, Rows, thin
from pymc_pcn.adaptation.curvature import Search, fit_stand_in
from pymc_pcn.adaptation.mode import find_mode
from pymc_pcn.adaptation.stand_in import StandIn
from pymc_pcn.kernels.frame import Position
from pymc_pcn.kernels.reference import Reference
from pymc_pcn.kernels.run import Draws

SKIPPED_REFITS = (25, 75)  # these short windows join the next, which saves two costly fits


@dataclass(eq=False)
class LowRankLearner(Learner):
    """Fits a stand-in with the model's gradient, keeping curvatures above `threshold`."""

    threshold: float
    enough: int  # the rank beyond which mild curvatures are not worth their cost
    stand_in: StandIn | None = None
    seen: int = 0
    fields: Rows = field(default_factory=Rows)
    potentials: Rows = field(default_factory=Rows)

    def observe(self, draws: Draws, problem: Problem, window: int) -> None:
        at_most = min(max(2**23 // draws.fields.shape[1], 32), 200)
        rows = thin(self.seen, len(draws.fields), window, at_most)
        self.seen += len(draws.fields)
        self.fields.append(draws.fields[rows])
        self.potentials.append(draws.potentials[rows])

    def refit(
        self, position: Position, problem: Problem, n_draws: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        if self.stand_in is not None:
            if n_draws not in SKIPPED_REFITS:
                self._refine(problem, problem, rng)
            return None
        self._forget()
        # A short trial run should not pay for hundreds of solves.
        if problem.is_expensive and n_draws < 25:
            return None
        mode = find_mode(problem, position.coeffs)
        self.stand_in = self._fit(problem, problem.field_map(mode)[None], rng)
        return None if self.stand_in is None else mode

    def _fit(
        self, source: Differentiable, fields: np.ndarray, rng: np.random.Generator
    ) -> StandIn | None:
        known = self.stand_in.reference(source.field_map).directions if self.stand_in else None
        return fit_stand_in(source, fields, Search(self.threshold, self.enough, known), rng)

    def _refine(self, problem: Problem, source: Differentiable, rng: np.random.Generator) -> None:
        """Average over the window's draws, unless that gives a mean which they would not visit."""
        fields, potentials = self.fields.array(), self.potentials.array()
        self._forget()
        candidate = self._fit(source, fields, rng) if len(fields) >= 8 else None
        if candidate is None:
            return
        misfit = candidate.misfit(fields, potentials)
        reference = self.reference(problem)
        assert reference is not None
        candidate = candidate.widened(misfit, np.sum(1 - reference.variances))
        reference = candidate.reference(problem.field_map)
        if problem.potential(problem.field_map(reference.mean)) <= potentials.max() + 3:
            self.stand_in = candidate
        # A curvature λ that is left out adds λ² / 2 to the misfit. If the last ones that were
        # kept matter beside what the likelihood's shape adds anyway, the next ones will too.
        weakest = 1 / reference.variances[self.enough // 2 :] - 1
        if weakest @ weakest / 2 > 0.1 * misfit:
            self.enough *= 2

    def _forget(self) -> None:
        self.fields, self.potentials, self.seen = Rows(), Rows(), 0

    def reference(self, problem: Problem) -> Reference | None:
        return None if self.stand_in is None else self.stand_in.reference(problem.field_map)

"""A low-rank reference: from the mode at first, and then from averages over the posterior."""

from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.adaptation.base import Differentiable, Learner, Problem, Rows, thin
from pymc_pcn.adaptation.curvature import fit_stand_in
from pymc_pcn.adaptation.mode import find_mode
from pymc_pcn.adaptation.stand_in import StandIn
from pymc_pcn.kernels.frame import Position
from pymc_pcn.kernels.reference import Reference
from pymc_pcn.kernels.run import Draws


@dataclass(eq=False)
class LowRankLearner(Learner):
    """Fits a stand-in with the model's gradient, keeping curvatures above `threshold`."""

    threshold: float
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
        known = self.stand_in and self.stand_in.reference(source.field_map).directions
        return fit_stand_in(source, fields, self.threshold, known, rng)

    def _refine(self, problem: Problem, source: Differentiable, rng: np.random.Generator) -> None:
        """Average over the window's draws, unless that gives a mean which they would not visit."""
        fields, potentials = self.fields.array(), self.potentials.array()
        self._forget()
        candidate = self._fit(source, fields, rng) if len(fields) >= 8 else None
        if candidate is not None:
            candidate = candidate.widened_for(fields, potentials)
            mean = problem.field_map(candidate.reference(problem.field_map).mean)
            if problem.potential(mean) <= potentials.max() + 3:
                self.stand_in = candidate

    def _forget(self) -> None:
        self.fields, self.potentials, self.seen = Rows(), Rows(), 0

    def reference(self, problem: Problem) -> Reference | None:
        return None if self.stand_in is None else self.stand_in.reference(problem.field_map)

"""A low-rank reference: from the mode at first, and then from averages over the posterior."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pymc_pcn.kernels.loop import Draws
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.eigen import Reference
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tuning.curvature import MAX_RANK, Search, fit_quadratic
from pymc_pcn.tuning.learner import Learner, Window
from pymc_pcn.tuning.optimise import find_mode
from pymc_pcn.tuning.rows import Rows, thin

SKIPPED_REFITS = (25, 75)  # these short windows join the next, which saves two costly fits


@dataclass(eq=False)
class LowRankLearner(Learner):
    """Fits a quadratic with the model's gradient, keeping the curvatures that the plan asks for."""

    description = "'low_rank', fitted with the model's gradient"
    refits = True

    enough: int  # the rank beyond which mild curvatures are not worth their cost
    seen: int = 0
    fields: Rows = field(default_factory=Rows)
    potentials: Rows = field(default_factory=Rows)

    @classmethod
    def start(cls, window: Window) -> Self:
        # Beside a dense basis, a direction costs little. Beside a fast one, it costs a lot.
        return cls(MAX_RANK if window.posterior.field_map.is_dense else 80)

    def observe(self, draws: Draws, window: Window) -> None:
        at_most = min(max(2**23 // draws.fields.shape[1], 32), 200)
        rows = thin(self.seen, len(draws.fields), window.length, at_most)
        self.seen += len(draws.fields)
        self.fields.append(draws.fields[rows])
        self.potentials.append(draws.potentials[rows])

    def refit(self, window: Window) -> np.ndarray | None:
        fit, posterior = window.fit, window.posterior
        if fit.quadratic is not None:
            if window.n_draws not in SKIPPED_REFITS:
                self._refine(window, posterior)
            return None
        self._forget()
        # A short trial run should not pay for hundreds of solves.
        if posterior.is_expensive and window.n_draws < 25:
            return None
        mode = find_mode(posterior, window.coeffs)
        fit.quadratic = self._fit(window, posterior, posterior.field_map(mode)[None])
        return None if fit.quadratic is None else mode

    def _fit(self, window: Window, source: Posterior, fields: np.ndarray) -> Quadratic | None:
        known = getattr(window.fit.under(source.field_map), "directions", None)
        search = Search(window.plan.threshold, self.enough, known)
        return fit_quadratic(source, fields, search, window.rng)

    def _refine(self, window: Window, source: Posterior) -> None:
        """Average over the window's draws, unless that gives a mean which they would not visit."""
        fit, posterior = window.fit, window.posterior
        fields, potentials = self.fields.array(), self.potentials.array()
        self._forget()
        candidate = self._fit(window, source, fields) if len(fields) >= 8 else None
        if candidate is None:
            return
        misfit = candidate.misfit(fields, potentials)
        reference = fit.under(posterior.field_map)
        assert reference is not None
        candidate = candidate.widened(misfit, np.sum(1 - reference.variances))
        reference = Reference.of(candidate, posterior.field_map)
        if posterior.potential(posterior.field_map(reference.mean)) <= potentials.max() + 3:
            fit.quadratic = candidate
        # A curvature λ that is left out adds λ² / 2 to the misfit. If the last ones that were
        # kept matter beside what the likelihood's shape adds anyway, the next ones will too.
        weakest = 1 / reference.variances[self.enough // 2 :] - 1
        if weakest @ weakest / 2 > 0.1 * misfit:
            self.enough *= 2

    def _forget(self) -> None:
        self.fields, self.potentials, self.seen = Rows(), Rows(), 0

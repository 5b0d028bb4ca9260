"""A low-rank reference: from the mode at first, and then from averages over the posterior."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pymc_pcn.moves.kernels.loop import Draws
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.choice import reference_of
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tuning.field.bulk import find_bulk
from pymc_pcn.tuning.field.curvature import MAX_RANK, Search, fit_quadratic
from pymc_pcn.tuning.field.optimise import find_mode
from pymc_pcn.tuning.field.probing import with_probe
from pymc_pcn.tuning.field.trust import beats_the_prior
from pymc_pcn.tuning.learner import Learner, Window
from pymc_pcn.tuning.rows import Rows, thin

SKIPPED_REFITS = (25, 75)  # these short windows join the next, which saves two costly fits


@dataclass(eq=False)
class LowRankLearner(Learner):
    """Fits a quadratic with the model's gradient, keeping the curvatures that the plan asks for."""

    description = "'low_rank', fitted with the model's gradient"
    refits, needs_draws = True, False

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
        fields, quadratic = draws.fields[rows], window.fit.quadratic
        if len(fields) and quadratic and quadratic.lean:
            # As if all were drawn at one θ, where the lean is nil.
            hypers = (
                [window.posterior.context.hyper] if draws.hypers is None else draws.hypers[rows]
            )
            drifts, logs = np.stack([*map(quadratic.lean, hypers)], axis=1)
            fields = quadratic.centre + (fields - drifts - quadratic.centre) / np.exp(logs)
        self.fields.append(fields)
        self.potentials.append(draws.potentials[rows])

    def refit(self, window: Window) -> np.ndarray | None:
        fit, posterior = window.fit, window.posterior
        if fit.quadratic is not None:
            if posterior.basis_moves or window.n_draws not in SKIPPED_REFITS:
                self._refine(window, posterior)
            return None
        self._forget()
        # A short trial run should not pay for hundreds of solves.
        if posterior.is_expensive and window.n_draws < 25:
            return None
        bulk = find_bulk(posterior, window.coeffs)
        mode, fields = bulk or (find_mode(posterior, window.coeffs), None)
        if not self._fit_at(window, posterior, mode, fields):
            return None
        reference = fit.under(posterior.context, posterior)
        if reference is not None and beats_the_prior(reference, posterior):
            return mode
        # The chain goes on about the prior, and later windows learn from its draws.
        centre = window.position.field
        fit.quadratic = Quadratic(centre, 0 * centre, np.empty((0, centre.size)), 0.0)
        return None

    def _fit(
        self, window: Window, source: Posterior, fields: np.ndarray
    ) -> tuple[Quadratic, float] | None:
        known = getattr(window.fit.under(source.context, window.posterior), "directions", None)
        search = Search(window.plan.threshold, self.enough, known)
        return fit_quadratic(source, fields, search, window.rng)

    def _fit_at(
        self, window: Window, source: Posterior, mode: np.ndarray, fields: np.ndarray | None = None
    ) -> bool:
        """Laplace's approximation, or one averaged over `fields`."""
        fields = source.field_map(mode)[None] if fields is None else fields
        found = self._fit(window, source, fields)
        if found is not None:
            window.fit.quadratic = with_probe(found[0], window)
        return found is not None

    def _refine(self, window: Window, source: Posterior) -> None:
        """Average over the window's draws, unless that gives a mean which they would not visit."""
        fit, posterior = window.fit, window.posterior
        fields, potentials = self.fields.array(), self.potentials.array()
        self._forget()
        if len(fields) and (last := fit.quadratic) and last.lean:
            drift, logs = last.lean(posterior.context.hyper)
            fields = last.centre + drift + (fields - last.centre) * np.exp(logs)
        found = self._fit(window, source, fields) if len(fields) >= 8 else None
        current = fit.under(posterior.context, posterior)
        if found is None or current is None:
            return
        candidate, misfit = found
        if source is not posterior:
            misfit = candidate.misfit(fields, potentials)
        candidate = candidate.widened(misfit, current.n_informed)

        def is_plausible(quadratic: Quadratic) -> bool:
            if fit.cheap:  # its paths follow a curved posterior, whose mean need not lie on it
                return True
            mean = posterior.field_map(reference_of(quadratic, posterior.field_map).mean)
            return bool(posterior.potential(mean) <= potentials.max() + 3)

        if is_plausible(candidate):
            probed = with_probe(candidate, window)
            # A probe may have measured the curvature again.
            if probed.entries is candidate.entries or is_plausible(probed):
                fit.quadratic = probed
        # A curvature λ that is left out adds λ² / 2 to the misfit. If the last ones that were
        # kept matter beside what the likelihood's shape adds anyway, the next ones will too.
        if candidate.root.ndim == 2 and len(candidate.root) > self.enough // 2:
            factor = candidate.whitened_root(posterior.field_map)
            weakest = np.linalg.eigvalsh(factor @ factor.T)[: -self.enough // 2]
            self.enough *= 1 + int(weakest @ weakest / 2 > 0.1 * misfit)

    def _forget(self) -> None:
        self.fields, self.potentials, self.seen = Rows(), Rows(), 0

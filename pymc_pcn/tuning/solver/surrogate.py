"""A low-rank reference with no gradient, for a black box inside a differentiable likelihood.

The black box is replaced by an affine map. That makes Φ differentiable, and the fit with a gradient
applies. The map comes from finite differences during the search for the mode, and then from
regression on every proposal, rejected ones too.
"""

from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.moves.kernels.loop import Draws
from pymc_pcn.surrogates.linearisation import Linearisation, modelled
from pymc_pcn.tuning.field.low_rank import LowRankLearner
from pymc_pcn.tuning.learner import Window
from pymc_pcn.tuning.solver.gauss_newton import GaussNewton
from pymc_pcn.tuning.solver.solves import Solves, tame, typical_error
from pymc_pcn.tuning.survival import survived

MAX_SOLVES = 8192  # that the regression remembers
WILD = 100
FURTHER_LOOKS = (25, 100, 200)  # the draws after which θ may have made more directions matter


@dataclass(eq=False)
class SurrogateLearner(LowRankLearner):
    description = "'low_rank', fitted by linearising the black box"

    newton: GaussNewton | None = None
    solves: Solves = field(default_factory=Solves)

    @property
    def is_searching(self) -> bool:
        return self.newton is None or self.newton.stage != "done"

    @property
    def linear(self) -> Linearisation | None:
        return self.newton.linear if self.newton else None

    def search(self, window: Window) -> np.ndarray | None:
        newton = self.newton = self.newton or GaussNewton.begin(window)
        start, n_steps = newton.iterate, newton.n_steps
        has_failed = True
        with survived("the rest of the search for the mode"):
            newton.advance(window, self._fit_at)
            has_failed = False
        if has_failed:
            newton.stage = "done"
        self.solves = Solves()
        # When the search ends, any fit that it has made is news: the chain restarts from it.
        has_fit = newton.n_steps > (n_steps if self.is_searching else 0)
        has_news = has_fit or newton.iterate is not start
        return newton.iterate if has_news else None

    def observe(self, draws: Draws, window: Window) -> None:
        super().observe(draws, window)
        if self.linear is not None:
            self.solves.add(self.linear, tame(window.posterior.solves, window, WILD), MAX_SOLVES)

    def refit(self, window: Window) -> None:
        fit, posterior, newton = window.fit, window.posterior, self.newton
        if newton is None:
            return
        reference = fit.under(posterior.context, posterior)
        if len(self.solves) >= 8 and reference is not None:
            (inputs, outputs), self.solves = self.solves.arrays(), Solves()
            if fit.cheap is None:
                fit.mismatch.total = typical_error(outputs - newton.linear.at(inputs), window)
            newton.linear = newton.linear.regressed(inputs, outputs, reference, posterior)
        self._refine(
            window, modelled(posterior, fit.cheap.emulator if fit.cheap else newton.linear)
        )
        if window.n_draws in FURTHER_LOOKS and (posterior.basis_moves or posterior.params_move):
            newton.look_further(window)

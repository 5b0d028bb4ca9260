"""From a step's options and what tuning has learnt, to the frozen parameters of the moves."""

from dataclasses import replace

import numpy as np

from pymc_pcn.engine.options import Options
from pymc_pcn.engine.strategy import images_are_cheap
from pymc_pcn.moves.interface import Parameters
from pymc_pcn.moves.kernels.transition import Kernel, contraction
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.coordinates import Scope
from pymc_pcn.references.eigen import Reference, prior_reference
from pymc_pcn.tuning.calibration import Calibration
from pymc_pcn.tuning.learner import Fit, Plan
from pymc_pcn.tuning.tuner import Tuner


class Setting:
    """Nothing here reads the chain's state, on which parameters must not depend."""

    def __init__(self, kernel: Kernel, options: Options, plan: Plan, posterior: Posterior) -> None:
        self.kernel, self.options, self.plan = kernel, options, plan
        self._prior = prior_reference(plan.initial.mean.size)
        self._images_are_cheap = images_are_cheap(posterior.field_map)
        self._in_modes: tuple[Posterior, Reference] | None = None

    def fixed_reference(self, fit: Fit, uses_prior: bool) -> Reference | None:
        """None if the quadratic gives the reference."""
        if uses_prior:
            return self._prior
        return fit.reference or (self.plan.initial if fit.quadratic is None else None)

    def parameters(
        self, posterior: Posterior, tuned: Calibration, tuner: Tuner | None, is_tuning: bool
    ) -> Parameters:
        fit = tuned.fit
        uses_prior = tuner.uses_prior(tuned) if tuner else fit.is_dropped
        fixed, follows = (
            self.fixed_reference(fit, uses_prior),
            getattr(fit.quadratic, "probe", None),
        )
        # Tuning fits the bulk of the posterior, and a draw far out in a tail would spoil that.
        is_loose = np.full(posterior.heavy_tails[0].size, not is_tuning)
        routines = posterior.routines(fit.quadratic) if fixed is None and tuned.hyper else None
        return Parameters(
            posterior,
            self.kernel,
            (tuner.step_size(tuned) if tuner else tuned.step_size).stride(),
            self._rotated(posterior) if self.kernel.uses_spectrum else fixed,
            fit.quadratic,
            scope=self._scope(fixed is None and not tuned.needs_whole_gradient),
            is_defensive=self.options.is_defensive and not uses_prior,
            is_lasting=not (tuner or posterior.basis_moves or follows),
            length=self._length(tuned, posterior),
            screen=fit.cheap.screen() if fit.cheap else None,
            hyper=tuned.hyper,
            routines=routines,
            joint=tuned.joint if routines else None,
            carries=not fit.is_dropped,
            loose=np.flatnonzero(is_loose if tuned.is_loose is None else is_loose & tuned.is_loose),
        )

    def _rotated(self, posterior: Posterior) -> Reference:
        """The prior, along its own modes."""
        if self._in_modes is None or self._in_modes[0] is not posterior:
            self._in_modes = (
                posterior,
                replace(self.plan.initial, directions=posterior.modes.rotation),
            )
        return self._in_modes[1]

    def _scope(self, is_low_rank: bool) -> Scope:
        if not self.kernel.uses_gradient:
            return None
        return "active" if is_low_rank and self._images_are_cheap else "all"

    def _length(self, tuned: Calibration, posterior: Posterior) -> int:
        """About enough transitions to renew the coordinates that a move of θ holds fixed."""
        kernel = self.kernel
        if self.plan.substeps_range is None or kernel.uses_path or not kernel.uses_beta:
            return 1
        rate = self.options.target_accept * contraction(tuned.step_size.beta)
        return int(min(max(1 / rate, 1), 1 if posterior.is_expensive else 8))

"""Fit the cheap model of delayed acceptance to the solves of tuning, ever less often."""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_pcn.problem.posterior import Posterior, Solved
from pymc_pcn.surrogates.directions import Directions
from pymc_pcn.surrogates.emulator import Emulator
from pymc_pcn.surrogates.linearisation import Linearisation
from pymc_pcn.surrogates.regression import MAX_POINTS, Regression
from pymc_pcn.tuning.learner import Window
from pymc_pcn.tuning.rows import Rows
from pymc_pcn.tuning.solver.cheap_model import CheapModel
from pymc_pcn.tuning.solver.solves import Solves, tame, typical_error
from pymc_pcn.tuning.step_size import StepSize

FIRST_FIT = 24  # solves
WILD = 300
GROWTH = 1.5  # of their number between fits
GOOD_ENOUGH = 0.03  # an error, in units of the noise
N_DIRECTIONS = 256  # where no linearisation has chosen them
MAX_PAIRS = 1200  # of a true and a coarse solve; their difference is easier to learn than either


@dataclass(eq=False)
class CheapLearner:
    base: Linearisation
    true: Solves = field(default_factory=Solves)
    paired: Solves = field(default_factory=Solves)  # whose outputs are the true and the coarse
    coarse: Solves = field(default_factory=Solves)
    errors: Rows = field(default_factory=Rows)  # of the latest fit, at the solves since
    n_solves: int = 0
    n_fitted: int = 0
    scout: np.ndarray | None = None  # its coefficients, if it has left the chain
    scouts_reach: StepSize = field(default_factory=lambda: StepSize(0.3))

    @classmethod
    def start(cls, linear: Linearisation | None, window: Window) -> Self:
        if linear is not None and len(linear.slopes):
            return cls(deepcopy(linear))
        field_map, n_outputs = window.posterior.field_map, window.posterior.likelihood.n_outputs
        directions = Directions.of(field_map, window.rng)
        directions.extend(N_DIRECTIONS, field_map, window.rng)
        slopes = np.zeros((len(directions), n_outputs))
        return cls(Linearisation(directions, window.position.field, np.zeros(n_outputs), slopes))

    def observe(self, window: Window, is_scouts: bool = False) -> None:
        posterior, cheap = window.posterior, window.fit.cheap
        solves = tame(posterior.solves, window, WILD)
        self.true.add(self.base, solves, MAX_POINTS)
        self.n_solves += len(solves)
        for at, outputs, value in solves:
            coarse = _coarse_outputs(at, posterior)
            if cheap is not None and not is_scouts:
                self.errors.append((outputs - cheap.screen().corrected(at, coarse))[None])
            if np.isfinite(coarse).all():
                self.paired.add(self.base, [(at, np.r_[outputs, coarse], value)], MAX_PAIRS)
        true = {at.tobytes() for at, *_ in solves}
        others = tame(posterior.coarse_solves, window, WILD)
        self.coarse.add(self.base, [s for s in others if s[0].tobytes() not in true], MAX_POINTS)
        if self.n_solves >= max(GROWTH * self.n_fitted, FIRST_FIT):
            self.refit(window)

    def refit(self, window: Window) -> None:
        if self.n_solves < max(1.05 * self.n_fitted, FIRST_FIT):
            return
        fit, (inputs, outputs), self.n_fitted = window.fit, self.true.arrays(), self.n_solves
        errors, self.errors = self.errors.array(), Rows()
        if len(errors) >= 8:
            fit.mismatch.total = typical_error(errors, window)
        if len(errors) >= 100 and typical_error(errors, window, 0.9) < GOOD_ENOUGH:
            return  # more points would only slow the emulator down
        scales = _scales(outputs, window)
        error, trust = self._fit_error(scales, window.rng)
        if error is not None and len(self.coarse):
            # Coarse solves are many, and once corrected they serve the emulator nearly as well.
            others, rough = self.coarse.arrays()
            kept = slice(-max(MAX_POINTS - len(others), MAX_POINTS // 3), None)
            inputs = np.vstack([others, inputs[kept]])
            outputs = np.vstack([trust * rough + error.at(others), outputs[kept]])
        inputs, outputs = inputs[-MAX_POINTS:], outputs[-MAX_POINTS:]
        regression = Regression(
            self.base, inputs, (outputs - self.base.at(inputs)) * scales, window.rng
        )
        emulator = regression.emulator(self.base, outputs, scales)
        cheap = fit.cheap = fit.cheap or CheapModel(emulator)
        cheap.emulator, cheap.error, cheap.trust = emulator, error, trust
        for step_size in (cheap.leap, cheap.reach, cheap.span, cheap.kick, self.scouts_reach):
            step_size.reopen()

    def _fit_error(
        self, scales: np.ndarray, rng: np.random.Generator
    ) -> tuple[Emulator | None, Any]:
        """Trust each coarse output as far as it explains what a fit misses of the true one."""
        if len(self.paired) < FIRST_FIT // 2:
            return None, None
        inputs, both = self.paired.arrays()
        true, coarse = np.split(both, 2, axis=1)
        regression = Regression(self.base, inputs, (true - coarse) * scales, rng)
        missed, offered = (regression.left_out_errors(x) * scales for x in (true, coarse))
        floor = len(inputs) * 1e-6  # where neither misses anything, the trust is 1
        trust = (np.sum(missed * offered, axis=0) + floor) / (np.sum(offered**2, axis=0) + floor)
        # The base is for as much of the outputs as the coarse solver does not give.
        base = replace(self.base, slopes=self.base.slopes * np.clip(1 - trust, 0, 1))
        return regression.emulator(base, true - trust * coarse, scales), trust


def _coarse_outputs(field: np.ndarray, posterior: Posterior) -> np.ndarray:
    if posterior.likelihood.solve_coarse is None:
        return np.full(1, np.nan)
    known: list[Solved] = posterior.coarse_solves or []
    for other, outputs, _ in known:
        if np.array_equal(other, field):
            return outputs
    return posterior.solve_coarse(field, posterior.context.params)


def _scales(outputs: np.ndarray, window: Window) -> np.ndarray:
    """How much Φ typically changes with each output."""
    posterior, field = window.posterior, window.position.field
    partials: Any = posterior.likelihood.partials
    some = outputs[:: 1 + len(outputs) // 64]
    slopes = np.nan_to_num([partials(field, posterior.context.params, row)[2] for row in some])
    effects = np.sqrt(np.mean(slopes**2, axis=0))
    return np.where(effects > 0, effects, 1e-3 / (some.std(axis=0) + 1e-30))

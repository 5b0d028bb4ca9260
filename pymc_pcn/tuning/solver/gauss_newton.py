"""The search for a mode behind a solver, in rounds of solves that do not depend on each other.

A draw makes only a few of them, so the search shows its progress and is saved with the chain.

    ladder   find the step for finite differences
    block    take differences along the next directions
    check    see whether the directions beyond those matter; if so, take another block
    trials   try steps toward the mode of the linearised posterior, and begin again from the best
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np
from scipy.optimize import brentq

from pymc_pcn.numerics.vectors import orthonormal
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.eigen import Reference
from pymc_pcn.surrogates.directions import Directions
from pymc_pcn.surrogates.linearisation import Linearisation, in_noise_units, modelled
from pymc_pcn.tuning.field.curvature import truncated
from pymc_pcn.tuning.field.optimise import find_mode
from pymc_pcn.tuning.learner import Window
from pymc_pcn.tuning.rows import Rows
from pymc_pcn.tuning.solver.difference_step import LADDER, read_ladder

_log = logging.getLogger("pymc.pcn")

SOLVES_PER_DRAW = 24  # more would use more workers, and leave longer between checkpoints
MAX_SOLVES = 4800  # and no step begins after half of them
SHARE_OF_BUDGET = 0.8
FIRST_BLOCK = 32
NEGLIGIBLE = 0.02  # the χ² that may be left to unexplored directions: it rejects a tenth of moves
SLACK = 0.003  # far from the mode, this share of the last step's gain may be left too
SMALL_GAIN = 2.0  # in log-density; the chain itself goes the rest of the way
MAX_STEPS = 40
LENGTHS = 0.5 ** np.arange(8).reshape(2, 4)  # of the trials, in two rounds
WRONG_JACOBIAN = 0.2  # its relative error

FitAt = Callable[[Window, Posterior, np.ndarray], object]


@dataclass(eq=False)
class GaussNewton:
    linear: Linearisation
    iterate: np.ndarray  # coefficients
    centre: np.ndarray  # their field
    value: np.ndarray  # and the outputs there
    params: np.ndarray  # for all its solves, though another step may change them meanwhile
    stage: str = "done"
    shifts: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # to solve at, this round
    solved: Rows = field(default_factory=Rows)
    shortenings: np.ndarray = field(default_factory=lambda: np.empty(0))  # of a check's shifts
    trials: np.ndarray = field(default_factory=lambda: np.empty(0))  # the coefficients left to try
    step: float = 1.0  # the length of a difference
    n_fresh: int = 0  # the leading directions, whose slopes hold at this centre
    gain: float = 0.0
    is_settled: bool = False  # whether no step can be gained from these slopes
    uses_jacobian: bool = False
    n_solves: int = 0
    n_steps: int = 0

    @classmethod
    def begin(cls, window: Window) -> Self:
        posterior, at = window.posterior, window.position
        directions, value = Directions.of(posterior.field_map, window.rng), _outputs(window)
        linear = Linearisation(directions, at.field, value, np.empty((0, value.size)))
        search = cls(linear, at.coeffs, at.field, value, posterior.context.params)
        noise = window.rng.standard_normal(at.coeffs.size)
        line = posterior.field_map.apply(noise * np.sqrt(noise.size / (noise @ noise)))
        search._ask("ladder", np.outer(LADDER, line))
        return search

    def look_further(self, window: Window) -> None:
        """From the chain's position: with new hyperparameters, more directions may matter."""
        at, self.params = window.position, window.posterior.context.params
        self.iterate, self.centre, self.value = at.coeffs, at.field, _outputs(window)
        self.n_fresh, self.gain, self.is_settled = len(self.linear.directions), 0.0, True
        self.n_steps = 0
        if not self.linear.directions.is_complete and self._room(window) > FIRST_BLOCK:
            self._ask_check(window)

    def advance(self, window: Window, fit_at: FitAt) -> None:
        """One draw's share of the work."""
        allowance = SOLVES_PER_DRAW
        while self.stage != "done":
            if len(shifts := self.shifts[len(self.solved) :][:allowance]):
                self.solved.append(window.posterior.solve_all(self.centre + shifts, self.params))
                allowance, self.n_solves = allowance - len(shifts), self.n_solves + len(shifts)
            if len(self.solved) < len(self.shifts):
                return
            outputs = self.solved.array()
            rises = np.where(np.isfinite(outputs), outputs, np.nan) - self.value[: outputs.shape[1]]
            match self.stage:
                case "ladder":
                    self._after_ladder(rises, window)
                case "block":
                    self._after_block(rises, window)
                case "check":
                    self._after_check(rises, window)
                case "step":
                    self._ask_trials(window, fit_at)
                case "trials":
                    self._after_trials(outputs, window)

    def _ask(self, stage: str, shifts: np.ndarray | None = None) -> None:
        self.stage, self.solved = stage, Rows()
        self.shifts = np.empty((0, 0)) if shifts is None else shifts

    def _room(self, window: Window, share: float = 1.0) -> int:
        most = min(MAX_SOLVES, SHARE_OF_BUDGET * (window.plan.tuning_solves or np.inf))
        return int(min(share * most - self.n_solves, window.posterior.solves_left)) - LENGTHS.size

    def _size(self, errors: np.ndarray, window: Window) -> np.ndarray:
        return in_noise_units(errors, window.posterior, self.centre, self.value)

    def _shortened(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors = np.maximum(self.linear.directions.lengths(shifts) / self.step, 1)[:, None]
        return shifts / factors, factors

    def _unforeseen(self, rises: np.ndarray) -> np.ndarray:
        return rises - self.linear.directions.coordinates(self.shifts) @ self.linear.slopes

    def _after_ladder(self, rises: np.ndarray, window: Window) -> None:
        reading = read_ladder(rises, partial(self._size, window=window))
        line, directions = self.shifts[0], self.linear.directions
        self.step = reading.step * float(directions.lengths(line))
        self.gain = float(np.nan_to_num(self._size(reading.slope[None], window)[0] ** 2, nan=1e3))
        window.fit.mismatch.noise = float(self._size(reading.noise, window).max(initial=0))
        if window.posterior.likelihood.jacobian is not None:
            self.uses_jacobian = self._take_jacobian(window)
            given = directions.coordinates(line) @ self.linear.slopes
            gaps = np.abs(given - reading.slope)[reading.slope != 0]
            gap = (
                np.mean(gaps / (gaps + np.abs(reading.slope[reading.slope != 0])))
                if gaps.size
                else 0
            )
            if gap > WRONG_JACOBIAN + 2 * reading.error:
                _log.warning(
                    "`jacobian` disagrees with finite differences of the solver, so tuning takes "
                    "those. Check its signs, its units and the order of its axes."
                )
                self.uses_jacobian, self.n_fresh = False, 0
                self.linear.slopes[:] = 0
        self._go_on(window)

    def _take_jacobian(self, window: Window) -> bool:
        """Its rows are the directions that the data see. The prior's first serve the refits."""
        posterior, linear, directions = window.posterior, self.linear, self.linear.directions
        assert posterior.likelihood.jacobian is not None
        rows = posterior.likelihood.jacobian(self.centre, self.params, self.value)
        if not np.isfinite(rows).all():
            return False
        kept = slice(min(4 * FIRST_BLOCK, directions.weights.size // 2))
        directions.extend(max(kept.stop - len(directions), 0), posterior.field_map, window.rng)
        directions.rows, directions.sds = directions.rows[kept], directions.sds[kept]
        directions.include(rows, posterior.field_map)
        linear.slopes = directions.shifts(np.eye(len(directions))) @ rows.T
        self.n_fresh, self.is_settled = len(directions), False
        return True

    def _go_on(self, window: Window) -> None:
        directions = self.linear.directions
        if self.uses_jacobian and (self.n_fresh or self._take_jacobian(window)):
            self._ask("step")
        elif not self.n_fresh:
            self._ask_block(window)
        elif directions.is_complete and self.n_fresh == len(directions):
            window.fit.mismatch.unexplored = 0.0
            self._ask("step")
        else:
            self._ask_check(window)

    def _ask_block(self, window: Window) -> None:
        """In random combinations, so that one step suits them all."""
        directions, start = self.linear.directions, self.n_fresh
        stop = start + min(max(FIRST_BLOCK, start // 8 * 4), max(self._room(window) - 4, 0))
        if stop > len(directions) and not directions.is_complete:
            directions.extend(stop - len(directions), window.posterior.field_map, window.rng)
            self.linear.pad()
        sds = directions.sds[start:stop]
        if not sds.size:
            return self._ask("step")
        design = orthonormal(window.rng.standard_normal((sds.size, sds.size))) * np.sqrt(sds.size)
        return self._ask(
            "block", self._shortened(directions.shifts(design * sds, slice(start, stop)))[0]
        )

    def _after_block(self, rises: np.ndarray, window: Window) -> None:
        span = slice(self.n_fresh, self.n_fresh + len(rises))
        design = self.linear.directions.coordinates(self.shifts)[:, span]
        self.linear.slopes[span] += np.linalg.solve(design, np.nan_to_num(self._unforeseen(rises)))
        self.n_fresh, self.is_settled = span.stop, False
        self._go_on(window)

    def _ask_check(self, window: Window) -> None:
        """On both sides, which tells a slope from noise and curvature."""
        field_map = window.posterior.field_map
        draws = field_map.apply(window.rng.standard_normal((2, field_map.n_modes)))
        shifts, self.shortenings = self._shortened(
            self.linear.directions.beyond(self.n_fresh, draws)
        )
        self._ask("check", np.vstack([shifts, -shifts]))

    def _after_check(self, rises: np.ndarray, window: Window) -> None:
        above, below = np.split(self._unforeseen(rises), 2)
        odd, even = (
            self._size((above + sign * below) / 2 * self.shortenings, window) ** 2
            for sign in (-1, 1)
        )
        known = np.isfinite(odd - even)
        missed = max(np.mean((odd - even)[known]), 0) if known.any() else np.inf
        window.fit.mismatch.unexplored = float(np.sqrt(missed))
        if missed <= NEGLIGIBLE + SLACK * self.gain:
            self._ask("step")
        else:
            self._ask_block(window)

    def _ask_trials(self, window: Window, fit_at: FitAt) -> None:
        if self.is_settled or not self.n_fresh:
            return self._conclude(0.0, window)
        self.linear.centre, self.linear.value, self.is_settled = self.centre, self.value, True
        source, field_map = modelled(window.posterior, self.linear), window.posterior.field_map
        mode = find_mode(source, self.iterate)
        fit_at(window, source, mode)
        self.n_steps += 1
        before, after = (source.potential(field_map(x)) + x @ x / 2 for x in (self.iterate, mode))
        if not before - after > SMALL_GAIN / 4 or window.fit.quadratic is None:
            return self._conclude(0.0, window)
        reference = Reference.of(truncated(window.fit.quadratic, field_map), field_map)
        self.trials = self.iterate + _damped(mode - self.iterate, reference, LENGTHS.ravel())
        return self._ask("trials", field_map(self.trials[: LENGTHS.shape[1]]) - self.centre)

    def _after_trials(self, outputs: np.ndarray, window: Window) -> None:
        posterior, (trials, later) = window.posterior, np.split(self.trials, [len(outputs)])

        def objective(coeffs: np.ndarray, shift: np.ndarray | float, solved: np.ndarray) -> float:
            [value] = posterior.likelihood.value(self.centre + shift, self.params, solved)[:1]
            return value + coeffs @ coeffs / 2 if np.isfinite(value) else np.inf

        values = [objective(*trial) for trial in zip(trials, self.shifts, outputs, strict=True)]
        best, gain = np.argmin(values), objective(self.iterate, 0.0, self.value) - min(values)
        if not gain > 0 and len(later):
            self.trials = later
            return self._ask("trials", posterior.field_map(later) - self.centre)
        if gain > 0:
            error = self._size(self._unforeseen(outputs - self.value)[[best]], window)[0]
            if not error**2 <= NEGLIGIBLE:
                self.n_fresh = 0
            self.iterate, self.value = trials[best], outputs[best]
            self.centre, self.is_settled = self.centre + self.shifts[best], best == 0
        return self._conclude(max(gain, 0.0), window)

    def _conclude(self, gain: float, window: Window) -> None:
        has_converged = gain < SMALL_GAIN and SLACK * self.gain <= NEGLIGIBLE
        self.gain = gain
        if has_converged or self.n_steps >= MAX_STEPS or self._room(window, 0.5) <= 0:
            self._ask("done")
        else:
            self._go_on(window)


def _outputs(window: Window) -> np.ndarray:
    return window.position.outputs(window.posterior.likelihood.n_outputs).copy()


def _damped(step: np.ndarray, reference: Reference, lengths: np.ndarray) -> np.ndarray:
    """Levenberg and Marquardt's steps of these relative lengths: sharp directions give way last."""
    assert reference.directions is not None
    along = reference.directions @ step
    rest = step - along @ reference.directions

    def damp(log_damping: float) -> np.ndarray:
        damping = np.exp(log_damping)
        return (
            rest / (1 + damping)
            + along / (1 + damping * reference.variances) @ reference.directions
        )

    def of_length(length: float) -> np.ndarray:
        target = length * np.linalg.norm(step)
        return damp(brentq(lambda x: np.linalg.norm(damp(x)) - target, -20, 200, xtol=0.01))

    return np.array([step if length == 1 else of_length(length) for length in lengths])

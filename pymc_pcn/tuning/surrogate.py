"""A low-rank reference with no gradient, for a black box inside a differentiable likelihood.

The black box is replaced by an affine map of the leading field modes. That makes Φ
differentiable, and the fit with a gradient applies. The map comes from finite differences during
a few Gauss–Newton steps, and then from regression on every proposal, rejected ones too.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_pcn.kernels.loop import Draws
from pymc_pcn.problem.likelihood import Likelihood
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.tuning.learner import Window
from pymc_pcn.tuning.low_rank import LowRankLearner
from pymc_pcn.tuning.optimise import find_mode
from pymc_pcn.tuning.rows import Rows

N_DIRECTIONS = 256
SOLVES_PER_DRAW = 10.5  # the budget of the Gauss–Newton steps, which grows as tuning goes on
LAST_GAUSS_NEWTON_DRAW = 100
MEMORY_CAP = 2**28  # bytes, for the proposals that the regression remembers


@dataclass(eq=False)
class Linearisation:
    """``outputs ≈ value + (directions @ (u - centre)) @ jacobian``."""

    directions: np.ndarray
    centre: np.ndarray
    value: np.ndarray
    jacobian: np.ndarray

    def surrogate(self, posterior: Posterior) -> Posterior:
        """The posterior with its black boxes linearised. It never solves."""
        partials: Any = posterior.likelihood.partials

        def gradient(field: np.ndarray, params: np.ndarray, _: np.ndarray) -> tuple:
            outputs = self.value + (self.directions @ (field - self.centre)) @ self.jacobian
            potential, in_field, in_outputs = partials(field, params, outputs)
            return potential, in_field + (self.jacobian @ in_outputs) @ self.directions

        likelihood = Likelihood(gradient, gradient, difference_step=posterior.difference_step)
        return Posterior(likelihood, posterior.context, basis_moves=posterior.basis_moves)


@dataclass(eq=False)
class SurrogateLearner(LowRankLearner):
    description = "'low_rank', fitted by linearising the black box"

    linear: Linearisation | None = None
    iterate: np.ndarray | None = None  # the coefficients that Gauss–Newton has reached
    has_converged: bool = False
    n_solves: int = 0
    inputs: Rows = field(default_factory=Rows)
    outputs: Rows = field(default_factory=Rows)

    def observe(self, draws: Draws, window: Window) -> None:
        super().observe(draws, window)
        # A wild proposal says little about the map where the posterior lives.
        worst = draws.potentials.max() + 100
        solves = [row for row in window.posterior.solves or () if row[2] < worst]
        if self.linear is not None and solves:
            fields, outputs, _ = map(np.array, zip(*solves, strict=True))
            self.inputs.append((fields - self.linear.centre) @ self.linear.directions.T)
            self.outputs.append(outputs)
            at_most = min(MEMORY_CAP // (8 * (outputs.shape[1] + N_DIRECTIONS)), 8192)
            if len(self.inputs) > at_most:
                self.inputs.keep_last(at_most * 3 // 4)
                self.outputs.keep_last(at_most * 3 // 4)

    def refit(self, window: Window) -> np.ndarray | None:
        fit, posterior, n_draws = window.fit, window.posterior, window.n_draws
        is_searching = n_draws <= LAST_GAUSS_NEWTON_DRAW and not self.has_converged
        if self.linear is not None and fit.quadratic is not None and not is_searching:
            self._refine(window, self._regress(window, self.linear).surrogate(posterior))
            return None
        self._forget()
        cost = min(N_DIRECTIONS, posterior.field_map.size, posterior.field_map.n_modes) + 2
        surrogate = None
        for _ in range(10):
            if self.has_converged or self.n_solves + cost > SOLVES_PER_DRAW * n_draws:
                break
            self.n_solves += cost
            surrogate = self._gauss_newton(posterior, window.coeffs) or surrogate
        if surrogate is None or self.iterate is None:
            return None
        self.inputs, self.outputs = Rows(), Rows()
        self._fit_at(window, surrogate, self.iterate)
        return self.iterate

    def _gauss_newton(self, posterior: Posterior, fallback: np.ndarray) -> Posterior | None:
        """Linearise at the iterate, and move it toward the surrogate's mode."""
        field_map = posterior.field_map
        start = fallback if self.iterate is None else self.iterate
        if self.linear is None:
            directions = posterior.modes.leading_fields(field_map, N_DIRECTIONS)[0]
        else:
            directions = self.linear.directions
        centre = field_map(start)
        value = posterior.solve(centre)
        if not np.isfinite(value).all():
            self.iterate = None
            return None
        # A larger step than rounding alone calls for, since solvers have tolerances of their own.
        size = max(np.abs(field_map.apply(np.ones(start.size))).mean(), 1e-12)
        steps = np.sqrt(posterior.difference_step) * size / np.abs(directions).max(axis=1)
        moved = np.array([posterior.solve(centre + row) for row in steps[:, None] * directions])
        jacobian = np.nan_to_num((moved - value) / steps[:, None], nan=0.0, posinf=0.0, neginf=0.0)
        self.linear = Linearisation(directions, centre, value, jacobian)
        surrogate = self.linear.surrogate(posterior)

        before = surrogate.gradient(centre)[0] + start @ start / 2
        step = find_mode(surrogate, start) - start
        self.iterate, gain = start, 0.0
        for halvings in range(6):
            trial = start + step / 2**halvings
            gain = before - posterior.potential(field_map(trial)) - trial @ trial / 2
            if gain > 0:
                self.iterate = trial
                break
        self.has_converged = not gain > 0.5
        return surrogate

    def _regress(self, window: Window, old: Linearisation) -> Linearisation:
        """Ridge regression toward the last Jacobian, weighted as draws from the reference."""
        inputs, outputs = self.inputs.array(), self.outputs.array()
        reference = window.fit.under(window.posterior.context, window.posterior)
        if len(inputs) < 8 or reference is None:
            return old
        self.inputs, self.outputs = Rows(), Rows()
        shift, value = inputs.mean(axis=0), outputs.mean(axis=0)
        inputs = inputs - shift
        pulled = window.posterior.field_map.adjoint(old.directions)
        whitened = np.array([reference.pull_back(row) for row in pulled])
        ridge = len(shift) * whitened @ whitened.T
        residuals = outputs - value - inputs @ old.jacobian
        sds = np.sqrt(np.diag(ridge))[:, None]
        normal = (inputs.T @ inputs + ridge) / sds / sds.T + 1e-10 * np.eye(len(shift))
        jacobian = old.jacobian + np.linalg.solve(normal, inputs.T @ residuals / sds) / sds
        centre = old.centre + shift @ old.directions
        self.linear = Linearisation(old.directions, centre, value, jacobian)
        return self.linear

"""An affine model of the solvers, and the posterior that any differentiable model of them gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from pymc_pcn.problem.likelihood import Likelihood
from pymc_pcn.problem.posterior import Context, Posterior
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.surrogates.directions import Directions

PullBack = Callable[[np.ndarray], np.ndarray]


class SolverModel(Protocol):
    def forward(self, field: np.ndarray) -> tuple[np.ndarray, PullBack]:
        """The outputs, and what takes a gradient in them to one in the field."""


@dataclass(eq=False)
class Linearisation:
    """``outputs ≈ value + coordinates(field) @ slopes``."""

    directions: Directions
    centre: np.ndarray
    value: np.ndarray
    slopes: np.ndarray

    def coordinates(self, fields: np.ndarray) -> np.ndarray:
        return self.directions.coordinates(fields - self.centre)

    def at(self, coordinates: np.ndarray) -> np.ndarray:
        return self.value + coordinates @ self.slopes

    def in_field(self, gradient: np.ndarray) -> np.ndarray:
        """From a gradient in the coordinates."""
        return gradient @ self.directions.rows * self.directions.weights

    def forward(self, field: np.ndarray) -> tuple[np.ndarray, PullBack]:
        return self.at(self.coordinates(field)), lambda g: self.in_field(self.slopes @ g)

    def pad(self) -> None:
        """Give the directions that have been added a slope of zero."""
        self.slopes = np.pad(self.slopes, [(0, len(self.directions) - len(self.slopes)), (0, 0)])

    def regressed(
        self, inputs: np.ndarray, outputs: np.ndarray, reference: ReferenceMeasure, at: Posterior
    ) -> "Linearisation":
        """Ridge regression toward these slopes, which weigh as draws from the reference."""
        shift, value = inputs.mean(axis=0), outputs.mean(axis=0)
        inputs = inputs - shift
        pulled = at.field_map.adjoint(self.directions.rows * self.directions.weights)
        whitened = np.array([reference.pull_back(row) for row in pulled])
        ridge = len(shift) * whitened @ whitened.T
        residuals = outputs - value - inputs @ self.slopes
        sds = np.sqrt(np.diag(ridge))[:, None] + 1e-300
        normal = (inputs.T @ inputs + ridge) / sds / sds.T + 1e-10 * np.eye(len(shift))
        slopes = self.slopes + np.linalg.solve(normal, inputs.T @ residuals / sds) / sds
        centre = self.centre + self.directions.shifts(shift)
        return replace(self, centre=centre, value=value, slopes=slopes)


def modelled(
    posterior: Posterior, model: SolverModel, heat: float = 1.0, context: Context | None = None
) -> Posterior:
    """The posterior with `model` in place of its solvers. It has a gradient, and never solves.

    Its potential is divided by `heat`.
    """
    partials: Any = posterior.likelihood.partials

    def gradient(field: np.ndarray, params: np.ndarray, _: np.ndarray) -> tuple:
        outputs, pull_back = model.forward(field)
        potential, in_field, in_outputs = partials(field, params, outputs)
        return potential / heat, (in_field + pull_back(in_outputs)) / heat

    likelihood = Likelihood(gradient, gradient, difference_step=posterior.difference_step)
    cheap = Posterior(
        likelihood,
        context or posterior.context,
        basis_moves=posterior.basis_moves,
        with_gradient=True,
    )
    cheap.units = posterior.units
    return cheap


def in_noise_units(
    errors: np.ndarray, posterior: Posterior, field: np.ndarray, outputs: np.ndarray
) -> np.ndarray:
    """The length of each row of errors in the outputs, by Φ's curvature: √χ², if it is Gaussian."""
    partials: Any = posterior.likelihood.partials
    params, step = posterior.context.params, 1e-3
    slope = partials(field, params, outputs)[2]
    rises = [(partials(field, params, outputs + step * row)[2] - slope) @ row for row in errors]
    return np.sqrt(np.abs(rises) / step)

"""A differentiable emulator of the solvers: an affine map, a Matérn 5/2 kernel and monomials."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_pcn.surrogates.linearisation import Linearisation, PullBack
from pymc_pcn.surrogates.monomials import Monomials


@dataclass(eq=False)
class Emulator:
    """``linear + [kernel(coordinates @ metric, points), monomials] @ weights @ loadings``."""

    linear: Linearisation
    metric: np.ndarray
    points: np.ndarray
    monomials: Monomials
    weights: np.ndarray
    loadings: np.ndarray

    def __post_init__(self) -> None:
        # Products with long, thin matrices are faster this way.
        self.weights, self.points = np.asfortranarray(self.weights), np.asfortranarray(self.points)

    @cached_property
    def _squares(self) -> np.ndarray:
        return np.sum(self.points**2, axis=1)

    @cached_property
    def _variance(self) -> float:
        return float(self.points.var(axis=0).sum()) or 1.0

    def separation(self, field: np.ndarray, other: np.ndarray) -> float:
        """Their squared distance in the kernel's eyes, over that between two of its points."""
        gap = self.linear.directions.coordinates(field - other) @ self.metric
        return float(gap @ gap) / (2 * self._variance)

    def at(self, coordinates: np.ndarray) -> np.ndarray:
        kernel = matern(distances(coordinates @ self.metric, self.points))[0]
        features = np.hstack([kernel, self.monomials.at(coordinates)])
        return self.linear.at(coordinates) + features @ self.weights @ self.loadings

    def forward(self, field: np.ndarray) -> tuple[np.ndarray, PullBack]:
        linear, coordinates = self.linear, self.linear.coordinates(field)
        x, (powers, through_powers) = coordinates @ self.metric, self.monomials.forward(coordinates)
        kernel, slopes = matern(np.sqrt(np.abs(self._squares + x @ x - self.points @ (2 * x))))

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            in_features = self.weights @ (self.loadings @ gradient)
            pulls = slopes * in_features[: kernel.size]
            curved = self.metric @ (pulls @ self.points - pulls.sum() * x)
            curved += through_powers(in_features[kernel.size :])
            return linear.in_field(linear.slopes @ gradient + curved)

        features = np.concatenate([kernel, powers])
        return linear.at(coordinates) + features @ self.weights @ self.loadings, pull_back


def distances(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """By a matrix product, which in many dimensions is far faster than SciPy's `cdist`."""
    squares = np.sum(rows**2, axis=1)[:, None] + np.sum(points**2, axis=1) - 2 * rows @ points.T
    return np.sqrt(np.abs(squares))


def matern(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel, and minus its derivative over the distance."""
    decay = np.exp(-distances)
    slopes = (1 + distances) * decay
    return slopes + distances**2 * decay / 3, slopes / 3

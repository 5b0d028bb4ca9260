"""Products of a few of a solver's inputs, as features of an emulator.

Where the inputs are few, such as the cells of a coarse model, most of the curvature lies in single
inputs and in pairs that touch. A kernel would need far more solves to find that out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_pcn.surrogates.directions import Directions
from pymc_pcn.surrogates.linearisation import PullBack

MAX_INPUTS = 128
SATURATION = 4.0  # in deviations: beyond it the inputs level off, and so do their powers


@dataclass(eq=False)
class Monomials:
    """Each row of `terms` has four indices into the standardised inputs, where -1 stands for 1."""

    readers: np.ndarray  # from coordinates to those inputs
    offsets: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(cls, directions: Directions, coordinates: np.ndarray) -> Self:
        """The powers of each input that varies over these rows; none if the inputs are many."""
        readers = np.empty((len(directions), 0))
        if directions.weights.size <= MAX_INPUTS:
            readers = directions.shifts(np.eye(len(directions)))
        sds = np.std(coordinates @ readers, axis=0)
        readers = readers[:, sds > 0] / sds[sds > 0]
        own = [
            [i] * power + [-1] * (4 - power) for i in range(readers.shape[1]) for power in (2, 3, 4)
        ]
        return cls(readers, coordinates.mean(axis=0) @ readers, np.array(own, int).reshape(-1, 4))

    def inputs(self, coordinates: np.ndarray) -> np.ndarray:
        return SATURATION * np.tanh((coordinates @ self.readers - self.offsets) / SATURATION)

    def at(self, coordinates: np.ndarray) -> np.ndarray:
        values = np.c_[self.inputs(coordinates), np.ones(len(coordinates))]
        a, b, c, d = self.terms.T
        return values[:, a] * values[:, b] * values[:, c] * values[:, d]

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.ascontiguousarray(self.terms.T) % (self.offsets.size + 1)

    def forward(self, coordinates: np.ndarray) -> tuple[np.ndarray, PullBack]:
        if not len(self.terms):
            return np.empty(0), lambda gradient: np.zeros(coordinates.size)
        values = self.inputs(coordinates)
        a, b, c, d = np.append(values, 1.0)[self._columns]
        left, right = a * b, c * d

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            of_left, of_right = gradient * right, gradient * left
            pulls = np.concatenate([of_left * b, of_left * a, of_right * d, of_right * c])
            sums = np.bincount(self._columns.ravel(), pulls, values.size + 1)[:-1]
            return self.readers @ (sums * (1 - (values / SATURATION) ** 2))

        return left * right, pull_back

    def with_pairs(self, coordinates: np.ndarray, misses: np.ndarray, count: int) -> Self:
        """Add the `count` pairs whose product best explains the `misses`, a row for each input."""
        values = self.inputs(coordinates)
        scores = sum((values.T @ (values * column[:, None])) ** 2 for column in misses.T)
        scores = np.triu(scores / ((values**2).T @ values**2), 1)
        scores[self.terms[:, 0], self.terms[:, 1]] = 0
        best = np.argsort(-scores, axis=None)[: min(count, np.count_nonzero(scores))]
        pairs = zip(*np.unravel_index(best, scores.shape), strict=True)
        new = [[i, j, third, -1] for i, j in pairs for third in (-1, i, j)]
        return replace(self, terms=np.vstack([self.terms, np.array(new, int).reshape(-1, 4)]))

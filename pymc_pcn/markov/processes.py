"""Processes in time, and their laws at new times given their values at the fitted ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_pcn.markov.family import require_room
from pymc_pcn.markov.inverse_op import InverseOp
from pymc_pcn.markov.pencil import Pencil
from pymc_pcn.markov.triangular import Triangular
from pymc_pcn.symbolic.linear_map import times as multiply

Noise = Callable[[int], TensorVariable]  # with that many independent values along its last axis
DIGITS = 9  # times that agree to so many places, in steps, are the same

_has_power = CheckAndRaise(
    ValueError, "A negative `rho` has no meaning between whole times. Give whole `times`."
)


@dataclass(frozen=True, eq=False)
class Process(ABC):
    times: np.ndarray  # of each node
    is_counted: bool  # whether the user gave only their number

    def reordered(self, order: np.ndarray) -> Self:
        return replace(self, times=self.times[order])

    @property
    def step(self) -> float:
        return float(np.median(np.diff(np.sort(self.times)))) if self.times.size > 1 else 1.0

    def in_steps(self, times: np.ndarray) -> np.ndarray:
        return np.round((times - self.times.min()) / self.step, DIGITS)

    @abstractmethod
    def at(self, new: np.ndarray, x: TensorVariable, weights: Any, noise: Noise) -> TensorVariable:
        """A draw at the `new` times, along the last axis of `x`, for a scale of 1."""

    def _joined(self, new: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All the times in order, in steps, and the places of the fitted and the new among them."""
        every, places = np.unique(np.r_[self.in_steps(self.times), new], return_inverse=True)
        return every, places[: self.times.size], places[self.times.size :]


class Independent(Process):
    def at(self, new: np.ndarray, x: TensorVariable, weights: Any, noise: Noise) -> TensorVariable:
        every, fitted, wanted = self._joined(self.in_steps(new))
        return gathered(x, noise, fitted, wanted, every.size)


class Autoregression(Process):
    """Of the first order, with variance 1. Its last weight is the correlation over one unit."""

    @staticmethod
    def precision(times: np.ndarray, rho: Any) -> tuple[Triangular, TensorVariable]:
        own, rho = np.arange(times.size), pt.as_tensor(rho).astype("float64")
        lags = pt.concatenate([pt.zeros(1), rho ** np.diff(times)])
        pivots = 1 / pt.sqrt(1 - lags**2)
        weights = pt.concatenate([pt.stack([pivots, -lags * pivots], axis=1).ravel(), rho[None]])
        family = Triangular(np.c_[own, (own - 1).clip(0)], n_spare=1)
        return family, pt.specify_shape(weights, family.n_weights)

    def at(self, new: np.ndarray, x: TensorVariable, weights: Any, noise: Noise) -> TensorVariable:
        """A draw from the prior, plus the regression of its error on the nearest fitted times."""
        every, fitted, wanted = self._joined(self.in_steps(new))
        every, rho = np.round(every * self.step, DIGITS), weights[-1]
        if (every % 1).any():
            rho = _has_power(rho, rho >= 0)
        family, own = self.precision(every, rho)
        draw = InverseOp(family)(own, noise(every.size))
        errors, order = x - draw[..., fitted], np.argsort(fitted)
        after = np.searchsorted(fitted[order], wanted, side="right")
        left, right = order[(after - 1).clip(0)], order[after.clip(max=order.size - 1)]
        a = rho ** abs(every[wanted] - every[fitted[left]]) * (after > 0)
        b = rho ** abs(every[wanted] - every[fitted[right]]) * (after < order.size)
        shift = a * (1 - b**2) * errors[..., left] + b * (1 - a**2) * errors[..., right]
        return draw[..., wanted] + shift / (1 - (a * b) ** 2)


@dataclass(frozen=True, eq=False)
class Walk(Process):
    order: int
    is_cyclic: bool

    def structure(self, steps: np.ndarray) -> sparse.csr_array:
        """At increasing times. For the second order it is that of Lindgren and Rue (2008)."""
        n, count = steps.size, steps.size - (not self.is_cyclic)
        gaps, own = np.diff(steps, append=self.times.size)[:count], sparse.eye_array(n).tocsr()
        changes = own[np.arange(1, count + 1) % n] - own[:count]
        if self.order == 2:
            slopes = sparse.diags_array(1 / gaps).tocsr() @ changes
            earlier = np.arange(count - (not self.is_cyclic))
            later = (earlier + 1) % count
            changes, gaps = slopes[later] - slopes[earlier], (gaps[earlier] + gaps[later]) / 2
        return sparse.csr_array(changes.T @ sparse.diags_array(1 / gaps) @ changes)

    def at(self, new: np.ndarray, x: TensorVariable, weights: Any, noise: Noise) -> TensorVariable:
        steps, end = self.in_steps(new), self.in_steps(self.times.max())
        if self.is_cyclic:
            steps = np.round(steps % self.times.size, DIGITS)
        elif self.order == 2:  # whose law depends on the size of its steps
            require_room(count := int(np.ptp(np.r_[steps, 0])), 12 * count)
            later = end + np.arange(1, steps.max() - end)
            filling = np.round(np.r_[-np.arange(1, -steps.min()), later], DIGITS)
            steps = np.r_[steps, filling]
        every, fitted, wanted = self._joined(steps)
        others, precision = np.setdiff1d(wanted, fitted), self.structure(every)

        def draw(count: int) -> TensorVariable:
            pencil, one = Pencil([precision[others][:, others]]), np.ones(1)
            pull = InverseOp(pencil, "adjoint")(one, multiply(-precision[others][:, fitted], x))
            return InverseOp(pencil)(one, pull + noise(count))

        return gathered(x, draw, fitted, wanted[: new.size], every.size)


def gathered(
    x: TensorVariable, draw: Noise, fitted: np.ndarray, wanted: np.ndarray, count: int
) -> TensorVariable:
    """The `wanted` among `count` places, where `draw` gives those that are not `fitted`."""
    others = np.setdiff1d(np.arange(count), fitted)
    values = pt.concatenate([x, draw(others.size)], axis=-1) if others.size else x
    return values[..., np.argsort(np.r_[fitted, others])[wanted]]

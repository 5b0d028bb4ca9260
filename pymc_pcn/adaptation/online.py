"""The paper's truncated online adaptation, on a schedule."""

import operator
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from pymc_pcn.adaptation.base import Learner, Problem
from pymc_pcn.kernels.reference import Reference
from pymc_pcn.kernels.run import Draws

EPSILON = 1e-10  # the paper's ε, which keeps a variance positive
PRIOR_COUNT = 2  # the estimates start at the prior's moments, with the weight of this many draws


@dataclass(frozen=True)
class Schedule:
    """Growth of the set of modes whose mean and variance are adapted.

    Giving a step a schedule selects the paper's estimator: plain running moments of all draws.

    Parameters
    ----------
    start : int
        The number of active modes at first, the paper's N₀.
    add : int
        The number of modes added at a time, the paper's K.
    every : int
        The number of transitions between additions, the paper's M.
    order : "variance", "random" or sequence of int
        The order in which modes become active: by decreasing prior variance, shuffled by each
        chain's generator, or as listed. Modes that a list leaves out never become active.
    """

    start: int
    add: int
    every: int
    order: Literal["variance", "random"] | Sequence[int] = field(default="variance", kw_only=True)

    def __post_init__(self) -> None:
        for name, least in (("start", 0), ("add", 0), ("every", 1)):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or value < least:
                raise ValueError(f"Schedule's `{name}` is {value!r}. Give an integer >= {least}.")
            object.__setattr__(self, name, int(value))
        if isinstance(self.order, str):
            is_valid = self.order in ("variance", "random")
        else:
            is_valid = np.ndim(self.order) == 1 and np.asarray(self.order).dtype.kind in "iu"
            if is_valid:
                indices = tuple(map(operator.index, self.order))
                object.__setattr__(self, "order", indices)
                is_valid = min(indices) >= 0 and len(set(indices)) == len(indices)
        if not is_valid:
            raise ValueError(
                "Schedule's `order` must be 'variance', 'random', or a list of distinct, "
                "non-negative indices of modes."
            )

    @classmethod
    def untruncated(cls) -> "Schedule":
        """Every mode is active from the start. This is not mesh-invariant: it is for comparison."""
        return cls(sys.maxsize, 0, sys.maxsize)

    def size(self, transitions: int) -> int:
        """The number of active modes after this many transitions."""
        return self.start + self.add * (transitions // self.every)


@dataclass(eq=False)
class Moments:
    """Running means of a quantity and of its square, with weights 1/j."""

    first: np.ndarray
    second: np.ndarray
    count: int = PRIOR_COUNT

    def update(self, rows: np.ndarray) -> None:
        self.count += len(rows)
        self.first = self.first + (rows - self.first).sum(axis=0) / self.count
        self.second = self.second + (rows**2 - self.second).sum(axis=0) / self.count

    @property
    def variance(self) -> np.ndarray:
        return np.maximum(self.second - self.first**2, 0) + EPSILON


@dataclass(eq=False)
class OnlineLearner(Learner):
    """Moments of all modes, in `order`, of which the reference uses the first `n_active`."""

    order: np.ndarray
    n_active: int
    coeffs: Moments
    scores: Moments | None
    _reference: Reference | None = None

    @classmethod
    def start(
        cls,
        schedule: Schedule,
        fisher: bool,
        problem: Problem,
        initial: Reference,
        rng: np.random.Generator,
    ) -> "OnlineLearner":
        order = problem.modes.order
        if schedule.order == "random":
            order = rng.permutation(order.size)
        elif schedule.order != "variance":
            order = np.array(schedule.order)
        mean, variances = (values[order] for values in problem.modes.marginals(initial))
        scores = Moments(np.zeros(order.size), 1 / variances) if fisher else None
        return cls(
            order, min(schedule.start, order.size), Moments(mean, variances + mean**2), scores
        )

    def observe(self, draws: Draws, problem: Problem, window: int) -> None:
        self._reference = None
        self.coeffs.update(problem.modes.coordinates(draws.coeffs, self.order))
        if self.scores is not None:
            self.scores.update(problem.modes.coordinates(scores_of(draws, problem), self.order))

    def reference(self, problem: Problem) -> Reference:
        if self._reference is None:
            variances = self.coeffs.variance if self.scores is None else 1 / self.scores.variance
            parts = (self.order, self.coeffs.first, variances)
            self._reference = problem.modes.reference(*(part[: self.n_active] for part in parts))
        return self._reference


def scores_of(draws: Draws, problem: Problem) -> np.ndarray:
    """Minus the gradient of the log-posterior in the whitened coefficients."""
    gradients = np.nan_to_num(problem.gradients(draws), nan=0.0, posinf=0.0, neginf=0.0)
    return draws.coeffs + problem.field_map.adjoint(gradients)

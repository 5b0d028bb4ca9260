"""The paper's truncated online adaptation, on a schedule."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_pcn.moves.kernels.loop import Draws
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.eigen import Reference
from pymc_pcn.tuning.learner import Learner, Window, scores
from pymc_pcn.tuning.schedule import Schedule

EPSILON = 1e-10  # the paper's ε, which keeps a variance positive
PRIOR_COUNT = 2  # the estimates start at the prior's moments, with the weight of this many draws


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
    """Moments of all modes, in `order`, of which the reference uses the active ones."""

    description = "'moments'"

    order: np.ndarray
    schedule: Schedule
    coeffs: Moments
    scores: Moments | None
    n_transitions: int = 0

    @classmethod
    def start(cls, window: Window) -> Self:
        schedule, modes = window.plan.schedule or Schedule.untruncated(), window.posterior.modes
        order = modes.order
        if schedule.order == "random":
            order = window.rng.permutation(order.size)
        elif schedule.order != "variance":
            order = np.array(schedule.order)
        mean, variances = (values[order] for values in modes.marginals(window.plan.initial))
        of_scores = Moments(np.zeros(order.size), 1 / variances) if window.plan.fisher else None
        learner = cls(order, schedule, Moments(mean, variances + mean**2), of_scores)
        window.fit.reference = learner.reference(window.posterior)
        return learner

    def observe(self, draws: Draws, window: Window) -> None:
        self.n_transitions += len(draws.coeffs) * draws.substeps
        posterior = window.posterior
        self.coeffs.update(posterior.modes.coordinates(draws.coeffs, self.order))
        if self.scores is not None:
            self.scores.update(posterior.modes.coordinates(scores(posterior, draws), self.order))
        window.fit.reference = self.reference(posterior)

    def reference(self, posterior: Posterior) -> Reference:
        variances = self.coeffs.variance if self.scores is None else 1 / self.scores.variance
        parts = self.order, self.coeffs.first, variances
        n_active = self.schedule.size(self.n_transitions)
        return posterior.modes.reference(*(part[:n_active] for part in parts))

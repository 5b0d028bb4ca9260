"""The interface of a learner, which fits an approximation of the posterior in tuning."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from pymc_pcn.bases.field_map import FieldMap
from pymc_pcn.kernels.loop import Draws
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.eigen import Reference
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tuning.schedule import Schedule


@dataclass(eq=False)
class Fit:
    """What has been learnt. The field moves about `reference` if there is one."""

    reference: Reference | None = None
    quadratic: Quadratic | None = None
    _derived: list[tuple[Quadratic, FieldMap, Reference]] = field(default_factory=list)

    def under(self, field_map: FieldMap) -> Reference | None:
        """The reference that `quadratic` gives: a function of the basis, as exactness needs."""
        if self.quadratic is None:
            return None
        # A move of the hyperparameters needs two: the current basis, and the proposed one.
        valid = [entry for entry in self._derived if entry[0] is self.quadratic]
        known = [entry[2] for entry in valid if entry[1] is field_map]
        reference = known[0] if known else Reference.of(self.quadratic, field_map)
        others = [entry for entry in valid if entry[1] is not field_map]
        self._derived = [*others[-1:], (self.quadratic, field_map, reference)]
        return reference


@dataclass(frozen=True)
class Plan:
    """What the user's keywords and the problem fix for the whole of tuning."""

    learner: type["Learner"]
    initial: Reference  # the user's, or the prior
    threshold: float  # the smallest whitened curvature worth following
    fisher: bool  # whether variances should come from the score
    schedule: Schedule | None
    target_accept: float
    substeps_range: tuple[int, int] | None  # None if the user chose the substeps
    may_fall_back: bool  # to a diagonal reference
    uses_path: bool


@dataclass(eq=False)
class Window:
    """Where tuning stands. A learner reads this, and writes to `fit`."""

    fit: Fit
    plan: Plan
    posterior: Posterior
    rng: np.random.Generator
    coeffs: np.ndarray  # of the chain
    n_draws: int = 0  # so far
    length: int = 1  # of this window, in draws


@dataclass(eq=False)
class Learner:
    """Learns nothing; subclasses do. Their fields are saved, so must be arrays or dataclasses."""

    description: ClassVar[str] = "'fixed'"
    refits: ClassVar[bool] = False  # whether the fit may jump at the end of a window

    @classmethod
    def start(cls, window: Window) -> Self:
        return cls()

    def observe(self, draws: Draws, window: Window) -> None:
        """See consecutive draws of a window."""

    def refit(self, window: Window) -> np.ndarray | None:
        """End a window. Returns coefficients near which the chain should restart, if any."""
        return None

"""The interface of a learner, which fits an approximation of the posterior in tuning."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from pymc_pcn.moves.kernels.loop import Draws
from pymc_pcn.problem.posterior import Context, Posterior
from pymc_pcn.references.coordinates import Position
from pymc_pcn.references.eigen import Reference
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.surrogates.linearisation import Linearisation
from pymc_pcn.tuning.schedule import Schedule
from pymc_pcn.tuning.solver.cheap_model import CheapModel


@dataclass(eq=False)
class Mismatch:
    """How far the solvers' outputs are from those predicted, in units of the data's noise."""

    total: float = np.nan
    noise: float = np.nan  # what the solvers' own rounding, tolerance or jumps explain
    unexplored: float = np.nan  # and what the directions with no differences do


@dataclass(eq=False)
class Fit:
    """What has been learnt. The field moves about `reference` if there is one."""

    reference: Reference | None = None
    quadratic: Quadratic | None = None
    is_dropped: bool = False  # for the prior, which mixes better
    cheap: CheapModel | None = None
    mismatch: Mismatch = field(default_factory=Mismatch)

    def under(self, context: Context, posterior: Posterior) -> ReferenceMeasure | None:
        return None if self.quadratic is None else posterior.reference(self.quadratic, context)


@dataclass(frozen=True)
class Plan:
    """What the user's keywords and the problem fix for the whole of tuning."""

    learner: type["Learner"]
    initial: Reference  # the user's, or the prior
    threshold: float  # the smallest whitened curvature worth following
    fisher: bool  # whether variances should come from the score
    schedule: Schedule | None
    target_accept: float | None  # None for a kernel with no step size
    substeps_range: tuple[int, int] | None  # None if the user chose the substeps
    may_fall_back: bool  # to a diagonal reference
    uses_path: bool
    may_drop: bool = False  # the reference, for the prior
    tuning_solves: int | None = None
    may_raise_target: bool = False  # where a path costs little beside a move of θ


@dataclass(eq=False)
class Window:
    """Where tuning stands. A learner reads this, and writes to `fit`."""

    fit: Fit
    plan: Plan
    posterior: Posterior
    rng: np.random.Generator
    position: Position  # of the chain
    may_restart: bool = True  # that is no Markov move, so it ends with tuning
    n_draws: int = 0  # so far
    length: int = 1  # of this window, in draws
    hyper_root: np.ndarray | None = None  # of θ's covariance, as far as that is known

    def __post_init__(self) -> None:
        self.coeffs = self.position.coeffs  # where a search for the mode begins


def scores(posterior: Posterior, draws: Draws) -> np.ndarray:
    """Minus the gradient of the log-posterior in the coefficients, at each draw."""
    gradients = draws.byproducts[:, : draws.fields.shape[1]]
    if not (posterior.with_gradient and gradients.size):
        gradients = np.array([posterior.gradient(field)[1] for field in draws.fields])
    gradients = np.nan_to_num(gradients, nan=0.0, posinf=0.0, neginf=0.0)
    return draws.coeffs + posterior.field_map.adjoint(gradients)


@dataclass(eq=False)
class Learner:
    """Learns nothing; subclasses do. Their fields are saved, so must be arrays or dataclasses."""

    description: ClassVar[str] = "'fixed'"
    refits: ClassVar[bool] = False  # whether the fit may jump at the end of a window
    needs_draws: ClassVar[bool] = True  # whether it can learn only from a chain that mixes

    @classmethod
    def start(cls, window: Window) -> Self:
        return cls()

    @property
    def is_searching(self) -> bool:
        """Whether it has work for `search`. The windows wait for that."""
        return False

    @property
    def linear(self) -> Linearisation | None:
        """Its model of the solvers, if it has one."""
        return None

    def search(self, window: Window) -> np.ndarray | None:
        """Do one draw's share. Returns the best coefficients so far, if there is a new fit."""
        return None

    def observe(self, draws: Draws, window: Window) -> None:
        """See consecutive draws of a window."""

    def refit(self, window: Window) -> np.ndarray | None:
        """End a window. Returns coefficients near which the chain should restart, if any."""
        return None

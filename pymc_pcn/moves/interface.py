"""What a move is: ``move(state, parameters, rng)`` returns the new state and a report.

It changes neither argument, and keeps the posterior whatever the parameters are, provided that
they were not chosen by looking at the state.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_pcn.moves.kernels.loop import Draws
from pymc_pcn.moves.kernels.transition import Kernel
from pymc_pcn.moves.proposals.cauchy import Tails
from pymc_pcn.moves.proposals.hyper_path import JointPath
from pymc_pcn.moves.proposals.hyper_proposal import HyperProposal
from pymc_pcn.moves.proposals.screen import CoarseSolve, Screen
from pymc_pcn.moves.proposals.stride import Stride
from pymc_pcn.problem.posterior import Context, Posterior
from pymc_pcn.problem.taped import Routines
from pymc_pcn.references.coordinates import Coordinates, Position, Scope
from pymc_pcn.references.eigen import Reference
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tapes.program import Program


class State(NamedTuple):
    context: Context  # θ, and all that follows from it
    position: Position
    coarse: CoarseSolve | None = None  # the latest, which may save solving there again


class Visit(NamedTuple):
    """A state or a proposal, as far as it could be evaluated."""

    hyper: np.ndarray
    context: Context | None = None
    position: Position | None = None

    @property
    def log_density(self) -> float:
        """Without the coefficients' prior; -inf if it failed."""
        if self.context is None or self.position is None:
            return -np.inf
        value = self.context.log_prior - self.position.potential
        return value if np.isfinite(value) else -np.inf


@dataclass(frozen=True, eq=False)
class Parameters:
    posterior: Posterior
    # The field's move:
    kernel: Kernel
    stride: Stride
    fixed: Reference | None  # its reference; if None, the one that `quadratic` gives at each θ
    quadratic: Quadratic | None = None
    scope: Scope = None
    is_defensive: bool = False
    is_lasting: bool = False  # whether the reference will serve long enough to be multiplied out
    length: int = 1  # transitions for each draw
    n_draws: int = 1
    screen: Screen | None = None  # for delayed acceptance
    # The move of θ:
    hyper: HyperProposal | None = None
    carries: bool = True  # whether the coefficients go along, by the references of `quadratic`
    # Both at once, on a tape:
    routines: Routines | None = None
    joint: JointPath | None = None
    substeps: int = 1  # for each draw, each of `length` transitions
    # The jumps:
    loose: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # among the heavy tails

    def reference(self, context: Context) -> ReferenceMeasure:
        """A function of the context alone, as exactness needs."""
        if self.fixed is not None:
            return self.fixed
        assert self.quadratic is not None
        return self.posterior.reference(self.quadratic, context)

    @property
    def tails(self) -> Tails:
        places, units = self.posterior.heavy_tails
        return Tails(places[self.loose].astype(np.int64), units[self.loose].astype(float))

    def program(self, context: Context) -> Program:
        assert self.routines is not None and self.quadratic is not None and self.hyper is not None
        wanted = self.kernel.uses_gradient, self.joint is not None
        return self.routines.program(self.quadratic, self.hyper.mean, context, *wanted)

    def coordinates(self, context: Context, scope: Scope) -> Coordinates:
        given = self.reference(context), context.field_map, scope, self.is_lasting
        return self.posterior.references.coordinates(*given)


@dataclass(eq=False, kw_only=True)
class Report:
    """A move's statistics. A subclass adds those that tuning reads."""

    n_failed: int = 0  # beyond those that its draws count
    visit: Visit | None = None  # a proposal for the audit to look at


@dataclass(eq=False, kw_only=True)
class FieldReport(Report):
    draws: Draws

    @classmethod
    def of(cls, draws: Draws, context: Context, **others: object) -> "FieldReport":
        visit = draws.failure and Visit(context.hyper, context, draws.failure)
        return cls(draws=draws, visit=visit, **others)  # type: ignore[arg-type]

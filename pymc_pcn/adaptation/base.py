"""What a learner may ask of the posterior, and what the tuner asks of a learner."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pymc_pcn.adaptation.modes import Modes
from pymc_pcn.bases.field_map import FieldMap
from pymc_pcn.kernels.frame import Position
from pymc_pcn.kernels.reference import Reference
from pymc_pcn.kernels.run import Draws


class Differentiable(Protocol):
    """A potential with a gradient, under one basis."""

    @property
    def field_map(self) -> FieldMap: ...

    @property
    def difference_step(self) -> float:
        """A relative step for finite differences that suits the model's precision."""

    @property
    def is_expensive(self) -> bool:
        """Whether each evaluation runs a user's solver."""

    def gradient(self, field: np.ndarray) -> tuple[float, np.ndarray]:
        """Φ and ∇Φ."""


class Problem(Differentiable, Protocol):
    """The posterior of the block, given the other variables as they stand."""

    @property
    def modes(self) -> Modes: ...

    def potential(self, field: np.ndarray) -> float: ...

    def gradients(self, draws: Draws) -> np.ndarray:
        """∇Φ at each draw."""

    def solve(self, field: np.ndarray) -> np.ndarray:
        """The outputs of the black boxes."""

    def partials(
        self, field: np.ndarray, outputs: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """With no solve: Φ given the outputs, and its gradients in the field and in them."""

    def recent_solves(self) -> list[tuple[np.ndarray, np.ndarray, float]]:
        """The field, outputs and Φ of each proposal behind the latest draws."""


@dataclass(eq=False)
class Learner:
    """Learns nothing; subclasses do. Public fields are state, and go into checkpoints."""

    def observe(self, draws: Draws, problem: Problem, window: int) -> None:
        """See consecutive draws of a tuning window that is `window` draws long."""

    def refit(
        self, position: Position, problem: Problem, n_draws: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        """End a window. Returns coefficients near which the chain should restart, if any."""
        return None

    def reference(self, problem: Problem) -> Reference | None:
        """The reference under the problem's current basis, or None before the first fit."""
        return None


@dataclass(eq=False)
class Rows:
    """A table that grows by blocks of rows."""

    blocks: list[np.ndarray] = field(default_factory=list)

    def __len__(self) -> int:
        return sum(len(block) for block in self.blocks)

    def append(self, rows: np.ndarray) -> None:
        if len(rows):
            self.blocks.append(np.array(rows, dtype=float, order="C"))

    def array(self) -> np.ndarray:
        if len(self.blocks) > 1:
            self.blocks = [np.concatenate(self.blocks)]
        return self.blocks[0] if self.blocks else np.empty((0, 0))

    def keep_last(self, count: int) -> None:
        rows, self.blocks = self.array(), []
        self.append(rows[max(len(rows) - count, 0) :])


def thin(seen: int, count: int, window: int, at_most: int) -> slice:
    """Of `count` new draws after `seen`, those that spread `at_most` rows over the window."""
    stride = -(-window // at_most)
    return slice(-(seen + 1) % stride, count, stride)

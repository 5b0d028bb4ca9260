"""The paper's schedule for the set of modes that adapt."""

import operator
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np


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

    def check_order(self, n_modes: int) -> None:
        if not isinstance(self.order, str) and max(self.order) >= n_modes:
            raise ValueError(
                f"The schedule's `order` names mode {max(self.order)}, but the step has "
                f"{n_modes} modes. Give indices from 0 to {n_modes - 1}."
            )

"""Keeping some of the draws of a window."""

from dataclasses import dataclass, field

import numpy as np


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

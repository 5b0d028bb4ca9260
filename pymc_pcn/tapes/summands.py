"""Linear maps as sums of products of matrices, multiplied out only where that pays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_pcn.tapes.algebra import Dense, Sparse, lower_part
from pymc_pcn.tapes.vector import Vector, binary, constant, scatter

ONE = constant(1.0)


class Operator(NamedTuple):
    """A linear map with no matrix: `act(rows, is_transposed)`."""

    act: Any
    shape: tuple[int, int]


class Summand(NamedTuple):
    """``factor * scale * stages[-1] @ … @ stages[0] @ x[columns]``."""

    columns: np.ndarray
    stages: tuple[Any, ...] = ()
    scale: Vector = ONE
    factor: float = 1.0
    n_changes: int = 0  # of the coordinates, when it was made
    origin: int = 0  # the first coefficient of its variable

    @property
    def first(self) -> Sparse:
        return self.stages[0] if self.stages else Sparse.identity(self.columns.size)

    def then(self, stage: Any) -> "Summand":
        """Sparse stages are multiplied out where that neither fills in nor mixes levels."""
        last = self.stages[-1] if self.stages else None
        if isinstance(last, Sparse) and isinstance(stage, Sparse):
            is_fixed = _is_fixed(last) and _is_fixed(stage)
            if (stage.is_thin and last.is_thin) or (
                is_fixed and stage.n_products(last) <= stage.rows.size + last.rows.size
            ):
                return self._replace(stages=(*self.stages[:-1], stage @ last))._trimmed()
        return self._replace(stages=(*self.stages, stage))._trimmed()

    def _trimmed(self) -> "Summand":
        if len(self.stages) > 1 or not isinstance(first := self.stages[0], Sparse):
            return self
        used, columns = np.unique(first.columns, return_inverse=True)
        first = first._replace(columns=columns, shape=(first.shape[0], used.size))
        return self._replace(columns=self.columns[used], stages=(first,))

    def pulled_back(self, rows: Dense) -> Dense:
        """``rows`` times it, on its own columns."""
        for stage in reversed(self.stages):
            if isinstance(stage, Operator):
                rows = Dense(stage.act(rows.by_rows(), True), (rows.shape[0], stage.shape[1]))
            else:
                rows = rows @ stage
        return rows._replace(values=rows.values * (self.scale * self.factor))

    def rows_reached(self) -> np.ndarray:
        reached = np.ones(self.columns.size, bool)
        for stage in self.stages:
            if isinstance(stage, Sparse):
                reached = np.bincount(stage.rows, reached[stage.columns], stage.shape[0]) > 0
            else:
                reached = np.ones(stage.shape[0], bool)
        return reached


def pulled_back(rows: Dense, summands: Sequence[Summand], size: int) -> Dense:
    """``rows`` times the sum, which has `size` columns."""
    starts = np.arange(rows.shape[0])[:, None] * size
    parts = [(x.pulled_back(rows).by_rows(), starts + x.columns) for x in summands]
    return Dense(scatter(starts.size * size, parts), (starts.size, size))


def _is_fixed(stage: Any) -> bool:
    return isinstance(stage, Sparse) and stage.values.data is not None


def merged(summands: list[Summand]) -> list[Summand]:
    """A variable is one operator, however many sums and gathers its constraints take."""
    groups: dict[Any, list[Summand]] = {}
    for index, x in enumerate(summands):
        is_simple = len(x.stages) < 2 and _is_fixed(x.first)
        groups.setdefault((x.origin, x.scale) if is_simple else index, []).append(x)
    found = []
    for first, *others in groups.values():
        if others:
            columns, own = np.unique(np.concatenate([x.columns for x in (first, *others)])), 0
            for x in (first, *others):
                widened = Sparse.selection(columns.searchsorted(x.columns), columns.size)
                own = own + x.factor * x.first.as_scipy() @ widened.as_scipy()
            first = first._replace(columns=columns, stages=(), factor=1.0).then(Sparse.of(own))
        found.append(first)
    return found


def congruence(
    summands: Sequence[Summand], middle: Sparse, size: int, weight: Vector = ONE
) -> list[Sparse]:
    """Parts that add up to one triangle of `weight` Sᵀ `middle` S, for the sum S of `summands`."""
    found = []
    for count, second in enumerate(summands):
        for first in summands[: count + 1]:
            if (block := _block(first, middle, second)) is not None:
                rows, columns = first.columns[block.rows], second.columns[block.columns]
                counts = 1.0 + (rows == columns) * (first is not second)
                scale = weight * (first.scale * second.scale * (first.factor * second.factor))
                values = binary("gated", scale, block.values * counts)
                found.append(Sparse(values, (size,) * 2, rows, columns))
    return found


def _block(first: Summand, middle: Any, second: Summand) -> Sparse | None:
    """From the middle outward, so that what θ does not change is multiplied only once."""
    left, right, is_halved = list(first.stages), list(second.stages), first is not second

    def rank(stages: list) -> tuple:
        return (stages[-1].values.level, isinstance(stages[-1], Dense)) if stages else (np.inf,)

    while True:
        is_thin = all(isinstance(x, Sparse) and x.is_thin for x in (*left, *right))
        if is_thin and (is_halved or len(left) == len(right)):
            middle, is_halved = middle.as_sparse() if is_halved else lower_part(middle), True
        if isinstance(middle, Sparse) and not middle.rows.size:
            return None
        if not (left or right):
            return middle
        middle = left.pop().T @ middle if rank(left) < rank(right) else middle @ right.pop()

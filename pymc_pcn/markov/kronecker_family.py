"""The Kronecker product of two precisions. Its root and determinant come from theirs."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_pcn.maps.inverses import Inverse, StoredInverse
from pymc_pcn.markov.family import Family, both_triangles
from pymc_pcn.tapes.roots import Root
from pymc_pcn.tapes.vector import Vector


class KroneckerFamily(Family):
    """The weights are those of `first`, and then those of `second`."""

    def __init__(self, first: Family, second: Family) -> None:
        self.first, self.second = first, second
        self.size, self.n_entries = first.size * second.size, first.n_entries * second.n_entries
        self.n_weights = first.n_weights + second.n_weights

    def __reduce__(self) -> tuple:
        return KroneckerFamily, (self.first, self.second)

    def _pairs(self, weights: Any) -> list[tuple[Family, Any]]:
        count = self.first.n_weights
        return [(self.first, weights[:count]), (self.second, weights[count:])]

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        """For each entry, the two that it is the product of, and its row and column."""
        (rows, columns), (places, pairs) = self.first.indices, both_triangles(self.second.indices)
        is_kept = (rows != columns)[:, None] | (np.arange(places.size) <= places.max())
        one, other = np.nonzero(is_kept)
        indices = self.first.indices[:, one] * self.second.size + pairs[:, other]
        return np.array([one, places[other]]), indices

    @property
    def indices(self) -> np.ndarray:
        return self._layout[1]

    def entries(self, weights: Any) -> Any:
        one, other = (family.entries(own) for family, own in self._pairs(weights))
        return one[self._layout[0][0]] * other[self._layout[0][1]]

    def require_memory(self) -> None:
        self.first.require_memory()
        self.second.require_memory()

    def stage(self, weights: np.ndarray, shape: tuple[int, ...]) -> Inverse:
        stages = [family.stage(own, (family.size,)) for family, own in self._pairs(weights)]
        return _Inverse(self, weights, math.prod(shape) // self.size, *stages)

    def bare_root(self, weights: Vector) -> Root:
        return _Root(self, *(family.bare_root(own) for family, own in self._pairs(weights)))

    def product(self, weights: TensorVariable, x: TensorVariable) -> TensorVariable:
        table = x.reshape((*x.shape[:-1], self.first.size, self.second.size))
        for family, own in self._pairs(weights):
            table = family.product(own, table.swapaxes(-1, -2))
        return table.reshape(x.shape)

    def log_determinant(self, weights: TensorVariable) -> TensorVariable:
        return sum(self.size // f.size * f.log_determinant(own) for f, own in self._pairs(weights))


class _Inverse(StoredInverse):
    def __init__(
        self, family: KroneckerFamily, weights: np.ndarray, n_copies: int, *stages: Inverse
    ) -> None:
        sizes = family.first.size, family.second.size
        self._stages, self._sizes = stages, sizes
        counts = n_copies * np.array(sizes[::-1])
        super().__init__(family, weights, n_copies)
        self.log_determinant = counts @ [stage.log_determinant for stage in stages]
        self.cost = counts @ [stage.cost for stage in stages]

    def run(self, rows: np.ndarray, is_solve: bool, is_transposed: bool) -> np.ndarray:
        table = np.reshape(rows, (-1, *self._sizes))
        for stage in self._stages:
            table = stage.run(table.swapaxes(1, 2), is_solve, is_transposed)
        return table.reshape(rows.shape)


class _Root(Root):
    def __init__(self, family: KroneckerFamily, first: Root, second: Root) -> None:
        self._roots, self._sizes = (first, second), (family.first.size, family.second.size)
        self.log_determinant = (
            first.log_determinant * family.second.size + second.log_determinant * family.first.size
        )

    def _turns(self, x: Vector) -> list[tuple[Root, np.ndarray]]:
        """Each factor, and the gather that brings its axis last."""
        places, shapes = np.arange(x.size), (self._sizes, self._sizes[::-1])
        gathers = [places.reshape(-1, *shape).swapaxes(1, 2) for shape in shapes]
        return list(zip(self._roots, gathers, strict=True))

    def solve(self, x: Vector, is_transposed: bool = False) -> Vector:
        for root, places in self._turns(x):
            x = root.solve(x[places], is_transposed)
        return x

    def times(self, x: Vector) -> Vector:
        for root, places in self._turns(x):
            x = root.times(x[places])
        return x

"""A precision whose root is known: each node is a regression on a few that come before it."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pcn.maps.inverses import Inverse, TriangularInverse
from pymc_pcn.markov.family import Family
from pymc_pcn.tapes.algebra import Dense, Sparse
from pymc_pcn.tapes.roots import Root
from pymc_pcn.tapes.vector import Vector, node, total, unary


class Triangular(Family):
    """Each row of `nodes` lists a node and then its parents, which earlier rows list.

    A row with few parents repeats its own node. The weights are R's entries in the same places,
    with zeros at those repeats, and then `n_spare` more that R does not use.
    """

    def __init__(self, nodes: np.ndarray, n_spare: int = 0) -> None:
        self.nodes, self.n_spare = np.ascontiguousarray(nodes, np.int32), n_spare
        self.size, self.n_weights = len(nodes), nodes.size + n_spare
        self.n_entries = 3 * nodes.size

    def __reduce__(self) -> tuple:
        return Triangular, (self.nodes, self.n_spare)

    def reordered(self, order: np.ndarray) -> "Triangular":
        return Triangular(np.argsort(order)[self.nodes], self.n_spare)

    def table(self, weights: Any) -> Any:
        return weights[: self.nodes.size].reshape(self.nodes.shape)

    @cached_property
    def _products(self) -> np.ndarray:
        """The pairs of weights that share a row."""
        is_used = self.nodes != self.nodes[:, :1]
        is_used[:, 0] = True
        slots = np.array(np.tril_indices(self.nodes.shape[1]), np.int32)
        starts = np.arange(0, self.nodes.size, self.nodes.shape[1], dtype=np.int32)
        return (starts[:, None] + slots[:, None])[:, is_used[:, slots].all(axis=1)]

    @cached_property
    def indices(self) -> np.ndarray:  # type: ignore[override]
        return self.nodes.ravel()[self._products].astype(np.int64)

    def entries(self, weights: Any) -> Any:
        return weights[self._products[0]] * weights[self._products[1]]

    def stage(self, weights: np.ndarray, shape: tuple[int, ...]) -> Inverse:
        return TriangularInverse(self, weights, math.prod(shape) // self.size, self.nodes)

    def bare_root(self, weights: Vector) -> Root:
        return _Root(self.nodes.astype(np.intp), weights)

    def product(self, weights: TensorVariable, x: TensorVariable) -> TensorVariable:
        # PyTensor would look through an array of indices in Python, for booleans.
        table, nodes = self.table(weights), pt.constant(self.nodes)
        residuals = (x[..., nodes] * table).sum(axis=-1, keepdims=True)
        spread = (residuals * table).reshape((*x.shape[:-1], self.nodes.size))
        return pt.zeros_like(x)[..., nodes.ravel()].inc(spread)

    def log_determinant(self, weights: TensorVariable) -> TensorVariable:
        return 2 * pt.log(self.table(weights)[:, 0]).sum()


class _Root(Root):
    """R = D (I - lags), for its diagonal D."""

    def __init__(self, nodes: np.ndarray, weights: Vector) -> None:
        (n, width), (rows, slots) = nodes.shape, np.nonzero(nodes != nodes[:, :1])
        self._pivots = weights[np.argsort(nodes[:, 0]) * width]
        self.log_determinant = total(unary("log", self._pivots))
        values, own, parents = weights[rows * width + slots], nodes[rows, 0], nodes[rows, slots]
        self._below, self._lags = Sparse(values, (n, n), own, parents), -values / self._pivots[own]
        self._triples = np.array([own, np.arange(own.size), parents])

    def _pivots_for(self, x: Vector) -> Vector:
        return self._pivots[np.arange(x.size) % self._pivots.size]

    def solve(self, x: Vector, is_transposed: bool = False) -> Vector:
        pivots, n = self._pivots_for(x), self._pivots.size
        if not self._triples.size:
            return x / pivots
        if is_transposed:
            return node("recur", [self._lags, x], x.size, self._triples[::-1, ::-1], n) / pivots
        return node("recur", [self._lags, x / pivots], x.size, self._triples, n)

    def times(self, x: Vector) -> Vector:
        rows = Dense(x, (x.size // self._pivots.size, self._pivots.size))
        return x * self._pivots_for(x) + (rows @ self._below.T).by_rows()

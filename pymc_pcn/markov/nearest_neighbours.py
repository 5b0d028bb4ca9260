"""The root of a nearest-neighbour Gaussian process's precision, as a graph of its kernel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.gp import cov as gp
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable
from scipy.spatial import KDTree

from pymc_pcn.markov.family import require_room
from pymc_pcn.markov.inverse_op import InverseOp
from pymc_pcn.markov.processes import Noise, gathered
from pymc_pcn.markov.triangular import Triangular
from pymc_pcn.numerics import regressions
from pymc_pcn.numerics.threads import in_shares
from pymc_pcn.spatial.neighbours import coarse_to_fine, earlier_neighbours, local_order
from pymc_pcn.symbolic.numpy_op import NumPyOp
from pymc_pcn.symbolic.values import as_constant


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    cov: gp.BaseCovariance
    is_stationary: bool
    points: np.ndarray
    columns: tuple | None  # of the frame that they came in
    count: int  # of each point's neighbours, at most

    def precision(self) -> tuple[Triangular, TensorVariable]:
        order, count = coarse_to_fine(self.points), min(self.count, len(self.points) - 1)
        nodes = earlier_neighbours(points := self.points[order], count)
        nodes = order[nodes[local_order(points, nodes)]]
        return Triangular(nodes), self._rows(self.points, nodes)

    def at(self, new: np.ndarray, x: TensorVariable, noise: Noise, joint: bool) -> TensorVariable:
        """A draw along the last axis. If `joint`, earlier new points are neighbours too."""
        n, tree = len(self.points), KDTree(self.points)
        distinct, wanted = np.unique(new, axis=0, return_inverse=True)
        distances, places = tree.query(distinct)
        others = np.flatnonzero(distances > 1e-12 * abs(self.points).max())
        if not others.size:
            return x[..., places[wanted.ravel()]]
        others = others[coarse_to_fine(distinct[others])] if joint else others
        every, own = np.vstack([self.points, distinct[others]]), np.arange(others.size)[:, None]
        places[others], count = n + own[:, 0], min(self.count, len(every) - 1 if joint else n)
        require_points(others.size, count)
        if joint:
            nodes = earlier_neighbours(every, count, n)
        else:
            nodes = np.hstack([n + own, tree.query(every[n:], np.arange(1, count + 1))[1]])
        rows, is_new = self._rows(every, nodes).reshape(nodes.shape), nodes >= n
        pull = (x[..., pt.constant(np.where(is_new, 0, nodes))] * (rows * ~is_new)).sum(axis=-1)
        solve = InverseOp(Triangular(np.where(is_new, nodes - n, own)))

        def draw(size: int) -> TensorVariable:
            return solve((rows * is_new).ravel(), noise(size) - pull)

        return gathered(x, draw, np.arange(n), places[wanted.ravel()], len(every))

    def _rows(self, points: np.ndarray, nodes: np.ndarray) -> TensorVariable:
        """The kernel is evaluated once for each pair, though many points share it."""
        slots, n = np.roll(nodes, -1, axis=1), len(points)
        is_spare = np.c_[slots[:, :-1] == slots[:, -1:], np.zeros(len(slots), bool)]
        rows, columns = np.tril_indices(slots.shape[1])
        pairs = rows != columns
        first, second = slots[:, rows[pairs]], slots[:, columns[pairs]]
        keys = np.minimum(first, second) * n + np.maximum(first, second)
        is_met = ~(is_spare[:, rows[pairs]] | is_spare[:, columns[pairs]])
        keys[is_met], distinct = pd.factorize(keys[is_met])
        # The covariances are a zero and a one for spare slots, the variances, and then the pairs'.
        count, places = 1 if self.is_stationary else n, np.empty((len(slots), rows.size), np.int32)
        places[:, ~pairs] = np.where(is_spare, 1, 2 + slots % count)
        places[:, pairs] = np.where(is_met, 2 + count + keys, 0)
        values = self._covariances(points, *np.divmod(distinct, n))
        return _Regressions(places, slots.shape[1])(pt.concatenate([np.arange(2.0), *values]))

    def _covariances(self, points: np.ndarray, *ends: np.ndarray) -> list[TensorVariable]:
        """White noise appears only where a kernel is given one set of points."""
        one, other = (points[end] for end in ends)
        if self.is_stationary:
            origin = np.zeros((1, points.shape[1]))
            return [self.cov(origin)[0], self.cov(as_constant(one - other), origin)[:, 0]]
        x, y = (pt.tensor(dtype="float64", shape=(1, points.shape[1])) for _ in range(2))
        pairs = {x: as_constant(one[:, None]), y: as_constant(other[:, None])}
        variances = vectorize_graph(self.cov(x)[0, 0], {x: as_constant(points[:, None])})
        return [
            pt.broadcast_to(variances, (len(points),)),
            pt.broadcast_to(vectorize_graph(self.cov(x, y)[0, 0], pairs), (len(one),)),
        ]


def require_points(n: int, count: int) -> None:
    require_room(n, n * (count + 1) * (count + 2) // 2)


class _Regressions(NumPyOp):
    """From covariances to the rows of R or, given their gradient after them, back again."""

    def __init__(self, places: np.ndarray, width: int, is_gradient: bool = False) -> None:
        self.places, self.width, self.is_gradient = places, width, is_gradient

    def compute(self, x: np.ndarray) -> np.ndarray:
        if x.ndim > 1:
            return np.array([self.compute(row) for row in x])
        x, rows = np.ascontiguousarray(x), np.empty((len(self.places), self.width))
        if self.is_gradient:
            covariances, gradients = x[: -rows.size], x[-rows.size :].reshape(rows.shape)
            return regressions.pull_back(covariances, self.places, gradients)
        in_shares(lambda own: regressions.regress(x, self.places[own], rows[own]), len(rows))
        return rows.ravel()

    def output_shape(self, shape: tuple) -> tuple:
        size: Any = len(self.places) * self.width
        if self.is_gradient:
            size = None if shape[-1] is None else shape[-1] - size
        return (*shape[:-1], size)

    def vjp(self, x: TensorVariable, cotangent: TensorVariable) -> TensorVariable:
        if self.is_gradient:
            raise NotImplementedError("a Vecchia precision has no second derivative")
        return _Regressions(self.places, self.width, True)(pt.concatenate([x, cotangent], axis=-1))

    def __str__(self) -> str:
        return "VecchiaRoot" + "Gradient" * self.is_gradient

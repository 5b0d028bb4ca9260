"""The hyperparameters as one vector θ, in coordinates that suit a proposal.

Those are PyMC's own, with two changes. In the packed factor of an `LKJCholeskyCov`, a small
standard deviation confines the rest of its row: a funnel. So a row (a, exp d) becomes
asinh(a / exp d) and the log of its length. For two variables, those are atanh of the correlation
and the log sd. Then the logs of scales are bent, as `Scales` says.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import compress

import numpy as np
import pymc as pm
from pymc.distributions.transforms import CholeskyCovPacked, LogTransform
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_pcn.reading.affine.cut import consecutive, flatten
from pymc_pcn.reading.knees import knees_of
from pymc_pcn.references.scales import Scales
from pymc_pcn.symbolic.evaluator import Point
from pymc_pcn.tapes.vector import Vector, scatter, total, unary, zeros


class HyperSpace:
    def __init__(self, model: pm.Model, rvs: Sequence[Variable], point: Point) -> None:
        self.names = [model.rvs_to_values[rv].name for rv in rvs]
        self.spans = consecutive([np.size(point[name]) for name in self.names])
        self.rows = [
            row
            for rv, name, span in zip(rvs, self.names, self.spans, strict=True)
            if isinstance(model.rvs_to_transforms[rv], CholeskyCovPacked)
            for row in _rows(span, point[name].shape[-1])
        ]
        knees = flatten(
            [_knees(model, rv, np.shape(point[x])) for rv, x in zip(rvs, self.names, strict=True)]
        )
        self.scales = Scales(places := np.flatnonzero(np.isfinite(knees)), knees[places])
        # The scales of vectors in θ. Where one nears zero, the density may have no bound.
        vectors = compress(rvs, [np.size(point[name]) > 1 for name in self.names])
        inputs = [x for rv in vectors for x in rv.owner.inputs]
        parents = set(ancestors(inputs, blockers=model.free_RVs))
        is_scale = [rv in parents and model.rvs_to_transforms[rv] is not None for rv in rvs]
        self.necks = self.places_of([*compress(self.names, is_scale)])

    def places_of(self, names: Collection[str]) -> np.ndarray:
        sizes = [span.stop - span.start for span in self.spans]
        return np.flatnonzero(np.repeat([name in names for name in self.names], sizes))

    def of(self, point: Point) -> np.ndarray:
        hyper = flatten([point[name] for name in self.names])
        for left, diagonal in self.rows:
            ratios = hyper[left] * np.exp(-hyper[diagonal])
            hyper[left] = np.arcsinh(ratios)
            hyper[diagonal] += np.log1p(ratios @ ratios) / 2
        return self.scales.from_logs(hyper)

    def _values(self, hyper: np.ndarray) -> np.ndarray:
        values = self.scales.to_logs(hyper)
        for left, diagonal in self.rows:
            ratios = np.sinh(hyper[left])
            values[diagonal] -= np.log1p(ratios @ ratios) / 2
            values[left] = ratios * np.exp(values[diagonal])
        return values

    def put(self, point: Point, hyper: np.ndarray) -> Point:
        values, moved = self._values(hyper), dict(point)
        for name, span in zip(self.names, self.spans, strict=True):
            moved[name] = values[span].reshape(point[name].shape).astype(point[name].dtype)
        return moved

    def log_jacobian(self, hyper: np.ndarray) -> float:
        """What turns a log-density of PyMC's values into one of θ."""
        values = self._values(hyper)
        rows = sum((np.log(np.cosh(hyper[a])) + values[d]).sum() for a, d in self.rows)
        return float(rows + np.log(self.scales.slopes(hyper)).sum())

    def on_tape(self, hyper: Vector) -> tuple[Vector, Vector]:
        """PyMC's values, and `log_jacobian`."""
        parts, log_jacobian, is_same = [], zeros(1), np.ones(hyper.size, bool)
        if self.scales.places.size:
            hyper, log_jacobian = self.scales.on_tape(hyper)
        for left, diagonal in self.rows:
            own, rising = slice(diagonal, diagonal + 1), unary("exp", hyper[left])
            ratios = (rising - 1 / rising) * 0.5
            logs = hyper[own] - unary("log1p", total(ratios * ratios)) * 0.5
            parts += [(ratios * unary("exp", logs), np.r_[left]), (logs, np.r_[own])]
            log_jacobian += total(unary("log", (rising + 1 / rising) * 0.5) + logs)
            is_same[left.start : own.stop] = False
        same = np.flatnonzero(is_same)
        return scatter(hyper.size, [(hyper[same], same), *parts]), log_jacobian


def _knees(model: pm.Model, rv: Variable, shape: tuple[int, ...]) -> np.ndarray:
    transform, knees = model.rvs_to_transforms[rv], np.full(math.prod(shape), np.nan)
    if isinstance(transform, CholeskyCovPacked) and len(shape) == 1:
        diagonal = np.arange(1, math.isqrt(2 * shape[0]) + 1).cumsum() - 1
        knees[diagonal] = knees_of(rv.owner.inputs[-1], diagonal.shape)
    return knees_of(rv, shape) if isinstance(transform, LogTransform) else knees


def _rows(span: slice, packed_size: int) -> Iterator[tuple[slice, int]]:
    """The places of the entries left of the diagonal, and on it, for all rows but each first."""
    for start in range(span.start, span.stop, packed_size):
        for row in range(1, math.isqrt(2 * packed_size)):
            first = start + row * (row + 1) // 2
            yield slice(first, first + row), first + row

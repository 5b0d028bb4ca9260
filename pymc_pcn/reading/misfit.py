"""The χ² of a model's Gaussian observations, from solves that have been made."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Op, Variable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.symbolic.evaluator import Evaluator, Point, Solve
from pymc_pcn.symbolic.rewrites import rewrite


class _Unsolved(Exception):
    pass


class Misfit:
    def __init__(self, model: pm.Model, terms: Iterable[Variable]) -> None:
        observed = [rv for rv in terms if rv in model.observed_RVs]
        graphs = [
            _whitened_residuals(rv, model.rvs_to_values[rv])
            for rv in observed
            if isinstance(rv.owner.op, NormalRV | MvNormalRV)
        ]
        graphs = graphs and rewrite(model.replace_rvs_by_values(graphs), "lower_xtensor")
        self._evaluator = Evaluator(graphs)
        self._last: list | None = None  # so that a fixed covariance is factorised once

    def __call__(self, point: Point, solves: list[Solve]) -> tuple[float, int]:
        """χ², and the number of observations. NaN if there are none, or it would take a solve."""

        def recall(op: Op, arguments: list) -> Any:
            known = [solve for solve in solves if solve[0] == op]
            if not known:
                raise _Unsolved
            return min(known, key=lambda solve: _distance(solve[1], arguments))[2]

        evaluator = self._evaluator
        with suppress(_Unsolved, Infeasible):
            self._last = values = evaluator(point, self._last, recall)
            if residuals := [evaluator.read(values, output) for output in evaluator.outputs]:
                return float(sum(np.sum(x**2) for x in residuals)), sum(map(np.size, residuals))
        return np.nan, 0


def _whitened_residuals(rv: Variable, data: Variable) -> Variable:
    mean, spread = rv.owner.inputs[-2:]
    if isinstance(rv.owner.op, NormalRV):
        return (data - mean) / spread
    return pt.linalg.solve_triangular(pt.linalg.cholesky(spread), data - mean, lower=True, b_ndim=1)


def _distance(old: list, new: list) -> float:
    """Between two calls of one solver, as for two sources."""
    if list(map(np.shape, old)) != list(map(np.shape, new)):
        return np.inf
    gaps = [np.subtract(a, b, dtype=float) for a, b in zip(old, new, strict=True)]
    return float(sum(np.abs(gap).sum() for gap in gaps))

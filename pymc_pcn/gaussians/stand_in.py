"""Any continuous prior as a Gaussian of the same place and width, which Φ divides out again."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_pcn.gaussians.gaussian import Free
from pymc_pcn.gaussians.kinds import free_variable
from pymc_pcn.gaussians.normal import Normal
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.symbolic.evaluator import Evaluator, Point
from pymc_pcn.symbolic.rewrites import stabilised
from pymc_pcn.symbolic.traversal import has_dims

FARTHEST = 1e30  # and its inverse is the nearest: between them lies the width, in any unit
# The Gaussian covers the prior's tails out to this many deviations. More would be safer in a heavy
# tail, and leave more curvature for the reference to learn.
COVERED = 4.0
HEAVY = 0.4  # the bulk's deviation over the tails', which is less only if they fall like a power
MAX_COUPLED = 64  # values with one joint density, each of which takes a search of its own

LogDensity = Callable[[np.ndarray], np.ndarray]


class StandIn(Normal):
    """In PyMC's transformed space. It is the prior itself for a `LogNormal`."""

    keeps_prior = True
    is_sound = False  # whether the prior falls off on both sides, with no wall on the way

    @classmethod
    def read(cls, free: Free) -> None:
        """No variable is of this kind until a solver asks for it."""

    @classmethod
    def of(cls, model: pm.Model, rv: Variable, point: Point) -> Self:
        free, name = free_variable(model, rv, point), model.rvs_to_values[rv].name
        start, log_density = np.array(point[name], float), _log_density(model, rv, point)
        if log_density(start).shape == start.shape:
            centre, near, far = _measure(log_density, start)
        elif start.size <= MAX_COUPLED:
            axes = np.eye(start.size, dtype=bool).reshape(-1, *start.shape)
            found = [_measure(_along(log_density, start, axis), start[axis]) for axis in axes]
            centre, near, far = np.transpose(found).reshape(3, *start.shape)
        else:
            centre = near = far = start * np.nan
        if not np.isfinite(centre + near + far).all():
            return cls(free, start, np.ones(start.shape))
        scale = np.maximum(near, far)
        stand_in = cls(free, centre, scale)
        stand_in.is_sound, stand_in.bulk = True, np.ravel(near / scale)
        stand_in.is_heavy = stand_in.bulk < HEAVY
        return stand_in

    def remainders(self, coeffs: TensorVariable, *parameters: Any) -> list[TensorVariable]:
        return self.divided_out(coeffs, *parameters)


def _log_density(model: pm.Model, rv: Variable, point: Point) -> LogDensity:
    [term], name = model.logp([rv], sum=False), model.rvs_to_values[rv].name
    evaluator = Evaluator(stabilised([term.values if has_dims(term) else term]))

    def log_density(value: np.ndarray) -> np.ndarray:
        try:
            values = evaluator({**point, name: np.asarray(value, point[name].dtype)})
        except Infeasible:
            return np.full(value.shape, -np.inf)
        return np.asarray(evaluator.read(values, *evaluator.outputs))

    return log_density


def _along(log_density: LogDensity, start: np.ndarray, axis: np.ndarray) -> LogDensity:
    return lambda value: log_density(np.where(axis, value[0], start)).sum()[None]


@np.errstate(all="ignore")
def _measure(log_density: LogDensity, centre: np.ndarray) -> list[np.ndarray]:
    """The centre of each value, and the deviations that its bulk and its tails suggest."""
    for _ in range(3):
        below, above = (_distance(log_density, centre, side, 1.0) for side in (-1, 1))
        centre = centre + (above - below) / 2
    tails = [_distance(log_density, centre, side, COVERED) for side in (-1, 1)]
    return [centre, (above + below) / 2, np.maximum(*tails) / COVERED]


def _distance(log_density: LogDensity, centre: np.ndarray, side: int, sds: float) -> np.ndarray:
    """To where it has fallen as a Gaussian does in `sds`. NaN if it never does, or meets a wall."""
    level = log_density(centre) - sds**2 / 2
    near, far = np.full(centre.shape, 1 / FARTHEST), np.full(centre.shape, FARTHEST)
    for _ in range(26):
        middle = np.sqrt(near * far)
        is_above = log_density(centre + side * middle) > level
        near, far = np.where(is_above, middle, near), np.where(is_above, far, middle)
    is_found = (far < FARTHEST) & np.isfinite(log_density(centre + side * far))
    return np.where(is_found, far, np.nan)

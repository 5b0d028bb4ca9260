"""A proposal for a few hyperparameters. It is compiled, and Python calls the same code."""

import math
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.numerics.vectors import copy, dot

DEGREES_OF_FREEDOM = 5
LONGEST_STRIDE = 5.0  # in posterior standard deviations, where the walk's step size is 1
# A chain would stall in a tail that tuning has not seen. So a share of the independent draws are of
# one coordinate alone, from a Laplace law of this many deviations.
AXIS_SHARE, AXIS_WIDTH = 0.1, 1.5
# From where the law is thin, independent draws are rejected anyway. So this share of moves walks.
WALKS_IN_TAIL = 0.4


@dataclass(frozen=True, eq=False)
class Warp:
    """The mean, and a root of the covariance, of ``w = expm1(powers (θ - mean)) / powers``."""

    powers: np.ndarray
    centre: np.ndarray
    root: np.ndarray  # lower triangular


class Law(NamedTuple):
    """A `HyperProposal` as compiled code reads it."""

    mean: np.ndarray
    factor: np.ndarray
    inverse: np.ndarray  # of the factor
    powers: np.ndarray
    centre: np.ndarray
    root: np.ndarray
    whitener: np.ndarray  # the root's inverse
    stride: float
    independent_share: float


@compile_cached
def _weights(law: Law, hyper: np.ndarray, shift: np.ndarray) -> tuple[float, float]:
    """The log-density of θ where w is Student-t, but for a constant, and the share of walks there.

    `shift` is room to work in.
    """
    size, log_slope, squares = hyper.size, 0.0, 0.0
    for j in range(size):
        x, power = hyper[j] - law.mean[j], law.powers[j]
        shift[j] = (np.expm1(power * x) / power if power else x) - law.centre[j]
        squares += dot(shift[: j + 1], law.whitener[j]) ** 2
        log_slope += power * x
    depth = (squares - 2 * log_slope) / (size + 2 * math.sqrt(2 * size))  # 1 at the bulk's edge
    walks = max(1 - law.independent_share, WALKS_IN_TAIL * (depth - 1 if depth < 2 else 1.0))
    exponent = (DEGREES_OF_FREEDOM + size) / 2
    return log_slope - exponent * np.log1p(squares / DEGREES_OF_FREEDOM), walks


@compile_cached
def _draw(law: Law, out: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> bool:
    """θ from a Student-t draw of w. False if no θ gives that w."""
    squares = 0.0
    for _ in range(DEGREES_OF_FREEDOM):
        squares += rng.standard_normal() ** 2 / DEGREES_OF_FREEDOM
    for j in range(out.size):
        noise[j] = rng.standard_normal() / math.sqrt(squares)
        w, power = law.centre[j] + dot(noise[: j + 1], law.root[j]), law.powers[j]
        if power * w <= -1:
            return False
        out[j] = law.mean[j] + (math.log1p(power * w) / power if power else w)
    return True


@compile_cached
def propose(
    law: Law, hyper: np.ndarray, out: np.ndarray, rng: np.random.Generator
) -> tuple[float, bool]:
    """Returns the proposal's part of the log ratio, and whether it is independent of `hyper`."""
    size, work = hyper.size, np.empty(hyper.size)
    here, walks = _weights(law, hyper, work)
    if rng.random() < walks:
        for j in range(size):
            work[j] = rng.standard_normal() * LONGEST_STRIDE * law.stride
            out[j] = hyper[j] + dot(work[: j + 1], law.factor[j])
        walks_back = _weights(law, out, work)[1]
        return math.log(walks_back / walks) if walks_back else -np.inf, False
    if size > 1 and rng.random() < AXIS_SHARE:
        axis = int(rng.random() * size)
        width = AXIS_WIDTH * math.sqrt(dot(law.factor[axis], law.factor[axis]))
        shift = math.log1p(-rng.random()) * (1 if rng.random() < 0.5 else -1)
        copy(out, hyper)
        out[axis] = law.mean[axis] + width * shift
        here, there = -abs(hyper[axis] - law.mean[axis]) / width, -abs(shift)
        walks_back = _weights(law, out, work)[1]
    else:
        while not _draw(law, out, work, rng):  # the constant of this truncation cancels
            pass
        there, walks_back = _weights(law, out, work)
    return here - there + math.log((1 - walks_back) / (1 - walks)), True


@dataclass(frozen=True, eq=False)
class HyperProposal:
    """A random walk, mixed with draws that are independent of the chain.

    Those are Student-t in the coordinates of the `warp`, or else in θ's own.
    """

    mean: np.ndarray
    factor: np.ndarray  # lower triangular
    stride: float = 0.1  # of the walk, in units of the longest
    independent_share: float = 0.0
    warp: Warp | None = None

    @cached_property
    def law(self) -> Law:
        warp, inverse = self.warp or Warp(0 * self.mean, 0 * self.mean, self.factor), np.linalg.inv
        given = self.mean, self.factor, inverse(self.factor), *astuple(warp), inverse(warp.root)
        arrays = (np.array(x, float, order="C") for x in given)
        return Law._make([*arrays, float(self.stride), float(self.independent_share)])

    def draw(self, values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float, bool]:
        """New values, the proposal's part of the log ratio, and whether they are independent."""
        new = np.empty(values.size)
        log_odds, is_independent = propose(self.law, np.array(values, float), new, rng)
        return new, log_odds, is_independent

    def with_stride(self, stride: float) -> "HyperProposal":
        changed = replace(self, stride=stride)
        vars(changed)["law"] = self.law._replace(stride=float(stride))
        return changed

"""Runs of transitions, with their noise drawn in batches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_pcn.kernels.frame import Frame, Position
from pymc_pcn.kernels.lifted import Geometry, PotentialFn, Propose, Site
from pymc_pcn.kernels.loop import Moves, Record, compiled_loop, python_loop
from pymc_pcn.kernels.vectors import compile_cached


@dataclass(frozen=True)
class Kernel:
    """A transition, and what it needs."""

    propose: Propose
    uses_gradient: bool = False
    uses_spectrum: bool = False
    uses_path: bool = False


@dataclass(eq=False)
class Draws:
    """A row for each stored draw. ``acceptance`` is the mean over its transitions."""

    coeffs: np.ndarray
    fields: np.ndarray
    memos: np.ndarray
    potentials: np.ndarray
    acceptance: np.ndarray
    n_evals: np.ndarray
    n_failed: np.ndarray
    failure: Position | None = None  # the latest proposal that failed

    def last(self) -> Position:
        coeffs, field, memo = (rows[-1].copy() for rows in (self.coeffs, self.fields, self.memos))
        return Position(coeffs, field, float(self.potentials[-1]), memo)


def batch_size(width: int) -> int:
    """Transitions whose noise is drawn at once: enough for a matrix product, yet in cache."""
    return min(max(2**19 // width, 4), 512)


@compile_cached
def _fill_normal(rng: np.random.Generator, out: np.ndarray) -> None:
    for index in range(out.size):
        out[index] = rng.standard_normal()


def white_noise(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Numba draws nearly twice as fast as NumPy, but takes a while to get hold of the generator."""
    if count * size < 8192:
        return rng.standard_normal((count, size))
    noise = np.empty((count, size))
    _fill_normal(rng, noise.reshape(-1))
    return noise


def run(
    propose: Propose,
    frame: Frame,
    geometry: Geometry,
    potential: PotentialFn,
    start: Position,
    steps: tuple[np.ndarray, np.ndarray, np.ndarray],
    substeps: int,
    rng: np.random.Generator,
) -> Draws:
    """Make a transition for each (β, kicks, width) of `steps`; keep every `substeps`-th state."""
    is_compiled = hasattr(potential, "py_func") and isinstance(geometry.images, np.ndarray)
    loop: Callable[..., bool] = compiled_loop(propose) if is_compiled else python_loop(propose)
    here = frame.site(start, geometry)
    there = Site(*(part.copy() for part in here))
    betas, n_kicks, widths = steps
    n_draws = betas.size // substeps
    record = Record(
        np.empty((n_draws + 1, here.lifted.size)),
        np.empty((n_draws + 1, here.memo.size)),
        *np.zeros((2, n_draws)),
        *np.zeros((2, n_draws), dtype=np.int64),
    )
    stride = batch_size(start.coeffs.size + start.field.size)
    for first in range(0, betas.size, stride):
        rows = slice(first, first + stride)
        count = betas[rows].size
        noise = frame.lift(white_noise(rng, count, start.coeffs.size), widths[rows])
        moves = Moves(noise, betas[rows], n_kicks[rows], widths[rows], rng.random(count))
        if loop(here, there, moves, geometry, potential, first, substeps, record):
            here, there = there, here
    lifted, last, failure = record.lifted[:-1], record.lifted[-1], None
    if record.n_failed.any() and np.isfinite(last).all():
        field = frame.centre + last[frame.size :]
        failure = Position(frame.coeffs(last), field, np.nan, record.memos[-1])
    return Draws(
        frame.coeffs(lifted),
        frame.centre + lifted[:, frame.size :],
        record.memos[:-1],
        record.potentials,
        record.acceptance / substeps,
        record.n_evals,
        record.n_failed,
        failure,
    )

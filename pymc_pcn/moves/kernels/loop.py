"""The Metropolis–Hastings loop around a kernel, run by Python or compiled by Numba."""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cache
from typing import Any

import numba
import numpy as np

from pymc_pcn.moves.kernels import widened
from pymc_pcn.moves.kernels.transition import (
    ACCEPTANCE,
    PHI,
    Kernel,
    Move,
    Propose,
    State,
    complete,
)
from pymc_pcn.numerics.compiling import NO_REFERENCE_COUNTS, compile_cached, jitable
from pymc_pcn.numerics.vectors import copy, fill, white_noise
from pymc_pcn.references.coordinates import Coordinates, Position
from pymc_pcn.references.geometry import POTENTIAL_SIGNATURE, Geometry, PotentialFn

Steps = tuple[np.ndarray, np.ndarray, np.ndarray]  # β, kicks and width of each transition
STATE = numba.types.NamedUniTuple(numba.float64[::1], len(State._fields), State)
GEOMETRY = numba.types.NamedTuple(
    [
        numba.float64[:, ::1] if name == "images" else numba.float64[::1]
        for name in Geometry._fields
    ],
    Geometry,
)


@dataclass(eq=False)
class Draws:
    """A row for each stored draw, which took `substeps` transitions."""

    coeffs: np.ndarray
    fields: np.ndarray
    potentials: np.ndarray
    byproducts: np.ndarray
    acceptance: np.ndarray  # the mean over those transitions
    n_evals: np.ndarray
    n_failed: np.ndarray
    substeps: int
    failure: Position | None = None  # the latest proposal that failed
    hypers: np.ndarray | None = None  # θ, if it differs between the rows

    @classmethod
    def at(cls, position: Position, acceptance: float, failure: Position | None = None) -> "Draws":
        """One draw of one transition, whose evaluations are counted elsewhere."""
        coeffs, field, potential, byproducts = (np.array([part]) for part in astuple(position))
        counts = np.zeros(1, int), np.array([int(failure is not None)])
        return cls(
            coeffs, field, potential, byproducts, np.array([acceptance]), *counts, 1, failure
        )

    @classmethod
    def joined(cls, parts: list["Draws"]) -> "Draws":
        """The last of several single draws with as many substeps, and the work of them all."""
        return replace(
            parts[-1],
            acceptance=sum((part.acceptance for part in parts[:-1]), parts[-1].acceptance)
            / len(parts),
            n_evals=np.sum([part.n_evals for part in parts], axis=0),
            n_failed=np.sum([part.n_failed for part in parts], axis=0),
            substeps=parts[-1].substeps * len(parts),
        )

    def last(self) -> Position:
        coeffs, field = self.coeffs[-1].copy(), self.fields[-1].copy()
        return Position(coeffs, field, float(self.potentials[-1]), self.byproducts[-1].copy())


@jitable
def transition(
    propose: Propose,
    here: State,
    there: State,
    move: Move,
    uniform: float,
    geometry: Geometry,
    potential: PotentialFn,
) -> bool:
    """Say whether the chain goes `there`."""
    if move.width > 1:
        log_ratio = widened.propose(here, there, move, geometry, potential)
    else:
        log_ratio = propose(here, there, move, geometry, potential)
    if math.isnan(log_ratio):
        return False
    probability = math.exp(min(log_ratio, 0.0))
    here.tally[ACCEPTANCE] += probability
    return uniform < probability


@cache
def python_loop(propose: Propose) -> Callable[..., bool]:
    def loop(
        here: State,
        there: State,
        moves: tuple,
        geometry: Geometry,
        potential: PotentialFn,
        first: int,
        substeps: int,
        record: tuple,
    ) -> bool:
        """Make the transitions numbered from `first`; say whether the chain ends in `there`."""
        noise, uniforms, betas, n_kicks, widths = moves
        lifted, potentials, byproducts, tallies = record
        swapped = False
        for row in range(betas.size):
            move = Move(noise[row], uniforms[row][1:], betas[row], n_kicks[row], widths[row])
            if transition(propose, here, there, move, uniforms[row, 0], geometry, potential):
                here, there, swapped = there, here, not swapped
            if (first + row + 1) % substeps == 0:
                draw = (first + row) // substeps
                potentials[draw] = here.energy[PHI]
                copy(lifted[draw], here.lifted)
                copy(byproducts[draw], here.byproducts)
                copy(tallies[draw], here.tally)
                fill(here.tally, 0.0)
        return swapped

    return loop


@cache
def compiled_loop(propose: Propose) -> Callable[..., bool]:
    """The potential comes in as a function pointer, so one cached build serves every model."""
    types, vector, matrix = numba.types, numba.float64[::1], numba.float64[:, ::1]
    moves = types.Tuple([matrix, matrix, vector, numba.int64[::1], vector])
    potential = types.FunctionType(POTENTIAL_SIGNATURE)
    record, count = types.Tuple([matrix, vector, matrix, matrix]), numba.int64
    signature = numba.boolean(STATE, STATE, moves, GEOMETRY, potential, count, count, record)
    return compile_for(propose, python_loop(propose), signature, **NO_REFERENCE_COUNTS)


def compile_for(propose: Propose, loop: Callable, signature: Any, **options: Any) -> Callable:
    if not propose.__module__.startswith(f"{__package__}."):  # the cache would miss edits to it
        return numba.njit(signature, error_model="numpy")(loop)
    loop.__qualname__ = propose.__module__  # names the cache's files: kernels must not share them
    return compile_cached(loop, signature, **options)


def batch_size(width: int) -> int:
    """Transitions whose noise is drawn at once: enough for a matrix product, yet in cache."""
    return min(max(2**19 // width, 4), 512)


def blank_states(
    geometry: Geometry,
    lifted: np.ndarray,
    field: np.ndarray,
    potential: float,
    byproducts: np.ndarray,
) -> tuple[State, State]:
    """The chain's state, still to be completed, and room for a proposal."""
    n_kicked, size = geometry.scales.size, geometry.slope.size
    force = np.empty(n_kicked)
    drift = np.empty(field.size if n_kicked and not geometry.spectrum.size else 0)
    own = lifted, field, byproducts, force, drift, np.full(2, potential), np.empty(size)
    shared = np.zeros(3), np.empty(lifted.size + byproducts.size)
    here, there = (State._make([*(part.copy() for part in own), *shared]) for _ in range(2))
    return here, there


def run(
    kernel: Kernel,
    coordinates: Coordinates,
    geometry: Geometry,
    potential: PotentialFn,
    start: Position,
    steps: Steps,
    substeps: int,
    rng: np.random.Generator,
) -> Draws:
    """Make a transition for each of `steps`, and keep every `substeps`-th state."""
    potential = coordinates.potential(potential)
    is_compiled = hasattr(potential, "py_func") and isinstance(geometry.images, np.ndarray)
    loop = (compiled_loop if is_compiled else python_loop)(kernel.propose)
    here, there = blank_states(geometry, *coordinates.enter(start))
    complete(here, geometry)
    shapes = (here.lifted.size,), (), (here.byproducts.size,), (3,)
    record = tuple(np.empty((steps[0].size // substeps, *shape)) for shape in shapes)
    stride = batch_size(start.coeffs.size + start.field.size)
    for first in range(0, steps[0].size, stride):
        betas, n_kicks, widths = (part[first : first + stride] for part in steps)
        noise = coordinates.lift(white_noise(rng, betas.size, start.coeffs.size), widths)
        moves = noise, rng.random((betas.size, 1 + kernel.n_uniforms)), betas, n_kicks, widths
        if loop(here, there, moves, geometry, potential, first, substeps, record):
            here, there = there, here
    acceptance, counts = record[3][:, 0] / substeps, record[3][:, 1:].astype(np.int64)
    draws = Draws(*coordinates.leave(*record[:3]), acceptance, counts[:, 0], counts[:, 1], substeps)
    if draws.n_failed.any() and np.isfinite(here.failure[: here.lifted.size]).all():
        lifted, byproducts = np.split(here.failure[None], [here.lifted.size], axis=1)
        coeffs, fields, _, byproducts = coordinates.leave(lifted, np.zeros(1), byproducts)
        draws.failure = Position(coeffs[0], fields[0], np.nan, byproducts[0])
    return draws

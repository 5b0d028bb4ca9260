"""The loop of whole sweeps: a move of θ, and then transitions of z. Python or Numba runs it.

All that it knows of a model is a program, which `problem/taped.py` describes.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numba
import numpy as np
from numba.types import FunctionType

from pymc_pcn.moves.kernels.loop import GEOMETRY, STATE, compile_for, transition
from pymc_pcn.moves.kernels.transition import (
    N_EVALS,
    N_FAILED,
    PSI,
    Move,
    Propose,
    State,
    evaluate,
)
from pymc_pcn.moves.proposals.cauchy import Tails, jump
from pymc_pcn.moves.proposals.hyper_path import follow
from pymc_pcn.moves.proposals.hyper_proposal import HyperProposal, Law, propose
from pymc_pcn.numerics.compiling import NO_REFERENCE_COUNTS, compile_cached, jitable
from pymc_pcn.numerics.vectors import copy, fill, fill_normal
from pymc_pcn.references.geometry import POTENTIAL_SIGNATURE, Geometry, PotentialFn
from pymc_pcn.tapes.interpreter import SELECTED

Transition = Callable[..., bool]  # `loop.transition`, with its kernel given
WALK, INDEPENDENT, PATH = 0, 1, 2  # the kinds of move of θ
# A row of the log has these after θ and its proposal. The log ratio is the sum of the first two.
GAIN, ODDS, PROBABILITY, KIND = range(-4, 0)


class Space(NamedTuple):
    """That of z, in which the kernel moves."""

    here: State
    there: State
    geometry: Geometry
    noise: np.ndarray
    betas: np.ndarray  # and these for each transition
    n_kicks: np.ndarray
    widths: np.ndarray


class Entries(NamedTuple):
    """Places in the program's memory: of its routines, and of all that a change of θ overwrites."""

    hyper: int
    residual: int
    joint: int
    record: int
    potential: int
    whiten: int
    start: int
    stop: int
    n_modes: int


class Record(NamedTuple):
    draws: np.ndarray  # what the routine of that name gives, and then the tally
    log: np.ndarray  # a row for each move of θ
    failure: np.ndarray  # θ and z at the latest evaluation that failed


@jitable
def _draw_noise(space: Space, width: float, rng: np.random.Generator) -> None:
    """Lifted, and widened as `widened.py` says."""
    noise, excess, size = space.noise, space.geometry.excess, space.geometry.slope.size
    fill_normal(rng, noise[:size])
    for k in range(excess.size if width > 1 else 0):
        noise[k] /= math.sqrt(min(max(1 + excess[k], width**-2), 1.0))
    copy(noise[size:], noise)


@numba.njit(error_model="numpy")
def _jumps(
    z: np.ndarray,
    tails: Tails,
    entries: Entries,
    memory: np.ndarray,
    call: PotentialFn,
    rng: np.random.Generator,
    n_modes: int,
) -> int:
    """Those of `tail_jump.py`, in place. Returns how many were tried."""
    coeffs, moved, count, n_tried = np.empty(n_modes), np.empty(n_modes), tails.places.size, 0
    memory[SELECTED] = entries.record
    call(z, memory, coeffs)
    memory[SELECTED] = entries.potential
    potential = call(coeffs, memory, z[:0])
    while count:
        copy(moved, coeffs)
        log_ratio = jump(moved, tails, count, rng)
        other = call(moved, memory, z[:0])
        if np.log(rng.random()) < log_ratio + (potential - other) < np.inf:
            coeffs, moved, potential = moved, coeffs, other
        count, n_tried = count >> 1, n_tried + 1
    memory[SELECTED] = entries.whiten
    call(coeffs, memory, z)
    return n_tried


@numba.njit(inline="always")
def sweep(
    jumps: Callable[..., int],
    step: Transition,
    hyper: np.ndarray,
    own: float,
    field: Space,
    paths: tuple[np.ndarray, np.ndarray],
    law: Law,
    tails: Tails,
    entries: Entries,
    call: PotentialFn,
    rng: np.random.Generator,
    uniforms: np.ndarray,
    record: Record,
) -> None:
    """`hyper` and the z of `field.here` are the start. `hyper` follows the chain.

    The routine of θ's level must have just run at `hyper`, and given `own`.
    """
    here, there, geometry, size = field.here, field.there, field.geometry, hyper.size
    memory, nothing, n_moves = geometry.params, hyper[:0], len(record.log)
    saved, length = np.empty(entries.stop - entries.start), field.betas.size // n_moves
    work = np.empty((3, size + geometry.slope.size))
    copy(saved, memory[entries.start :])
    for row in range(n_moves):
        if row == 0 or (tails.places.size and row * len(record.draws) % n_moves == 0):
            z = here.lifted[: geometry.slope.size]
            if tails.places.size:
                here.tally[N_EVALS] += jumps(z, tails, entries, memory, call, rng, entries.n_modes)
            copy(here.lifted[z.size :], z)
            memory[SELECTED] = entries.residual
            evaluate(here, geometry, call)
        log, new = record.log[row], record.log[row, size : 2 * size]
        copy(log[:size], hyper)
        copy(there.lifted, here.lifted)
        n_kicks, n_failed, gain = paths[1][row], here.tally[N_FAILED], -np.inf
        if n_kicks:
            z = there.lifted[: geometry.slope.size]
            copy(new, hyper)
            memory[SELECTED], log[KIND] = entries.joint, PATH
            log_odds = follow(new, z, law, paths[0][row], n_kicks, call, memory, work, rng)
            copy(there.lifted[z.size :], z)
            here.tally[N_EVALS] += n_kicks
        else:
            log_odds, is_independent = propose(law, hyper, new, rng)
            log[KIND] = INDEPENDENT if is_independent else WALK
        memory[SELECTED] = entries.hyper
        other = call(new, memory, nothing)
        memory[SELECTED] = entries.residual
        if not math.isfinite(other):
            here.tally[N_FAILED] += 1
            fill(here.failure, np.nan)
        elif evaluate(there, geometry, call):
            gain = (own - other) + (here.energy[PSI] - there.energy[PSI])
        log[GAIN], log[ODDS] = gain, log_odds
        log[PROBABILITY] = math.exp(min(gain + log_odds, 0.0)) if gain + log_odds > -np.inf else 0.0
        if n_kicks:  # a path that diverges says nothing of the model
            here.tally[N_FAILED] = n_failed
        elif here.tally[N_FAILED] > n_failed:
            copy(record.failure[:size], new)
            copy(record.failure[size:], here.failure)
        if rng.random() < log[PROBABILITY]:
            here, there, own = there, here, other
            copy(hyper, new)
            copy(saved, memory[entries.start :])
        else:
            copy(memory[entries.start : entries.stop], saved)
        memory[SELECTED], n_failed = entries.residual, here.tally[N_FAILED]
        for at in range(row * length, (row + 1) * length):
            width, own_uniforms = field.widths[at], uniforms[at]
            _draw_noise(field, width, rng)
            move = Move(field.noise, own_uniforms[1:], field.betas[at], field.n_kicks[at], width)
            if step(here, there, move, own_uniforms[0], geometry, call):
                here, there = there, here
        if here.tally[N_FAILED] > n_failed:
            copy(record.failure[:size], hyper)
            copy(record.failure[size:], here.failure)
        if (row + 1) * len(record.draws) % n_moves == 0:
            out = record.draws[row * len(record.draws) // n_moves]
            memory[SELECTED] = entries.record
            call(here.field, memory, out[: -3 - size])
            copy(out[-3 - size : -3], hyper)
            copy(out[-3:], here.tally)
            fill(here.tally, 0.0)


def sweep_of(kernel: Propose, is_compiled: bool) -> Callable[..., None]:
    """`sweep` from `hyper` on. All its parts are function pointers, so one build serves all."""
    if is_compiled:
        return partial(_compiled(), _compiled_transition(kernel))
    return partial(sweep.py_func, _jumps.py_func, partial(transition, kernel))


_VECTOR, _MATRIX, _CALL = (
    numba.float64[::1],
    numba.float64[:, ::1],
    FunctionType(POTENTIAL_SIGNATURE),
)
_MOVE = numba.types.NamedTuple([_VECTOR, _VECTOR, numba.float64, numba.int64, numba.float64], Move)
_TRANSITION = numba.boolean(STATE, STATE, _MOVE, numba.float64, GEOMETRY, _CALL)


@cache
def _compiled_transition(propose: Propose) -> Transition:
    def step(
        here: State, there: State, move: Move, uniform: float, geometry: Geometry, call: PotentialFn
    ) -> bool:
        return transition(propose, here, there, move, uniform, geometry, call)

    return compile_for(propose, step, _TRANSITION, **NO_REFERENCE_COUNTS)


def _sweep(
    step: Transition,
    hyper: np.ndarray,
    own: float,
    field: Space,
    paths: tuple[np.ndarray, np.ndarray],
    law: Law,
    tails: Tails,
    entries: Entries,
    call: PotentialFn,
    rng: np.random.Generator,
    uniforms: np.ndarray,
    record: Record,
) -> None:
    sweep(_jumps, step, hyper, own, field, paths, law, tails, entries, call, rng, uniforms, record)


@cache
def _compiled() -> Callable[..., None]:
    named, counts, step = numba.types.NamedTuple, numba.int64[::1], FunctionType(_TRANSITION)
    space = named([STATE, STATE, GEOMETRY, _VECTOR, _VECTOR, counts, _VECTOR], Space)
    law = numba.typeof(HyperProposal(np.zeros(2), np.eye(2)).law)
    tails, record = named([counts, _VECTOR], Tails), named([_MATRIX, _MATRIX, _VECTOR], Record)
    entries = numba.types.NamedUniTuple(numba.int64, len(Entries._fields), Entries)
    paths = numba.types.Tuple([_VECTOR, counts])
    given = space, paths, law, tails, entries, _CALL, numba.typeof(np.random.default_rng(0))
    return compile_cached(_sweep, numba.void(step, _VECTOR, numba.float64, *given, _MATRIX, record))

"""Whole draws of θ and the field in one call, for a posterior that is on a tape.

A substep is a move of θ with z fixed, as in `hyper.py`, or a path of both. The step's own
transitions of z follow it.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_pcn.moves.hyper import HyperReport
from pymc_pcn.moves.interface import FieldReport, Parameters, State, Visit
from pymc_pcn.moves.kernels.loop import Draws, Steps, blank_states
from pymc_pcn.moves.kernels.sweep_loop import (
    GAIN,
    Entries,
    Record,
    Space,
    sweep_of,
)
from pymc_pcn.moves.proposals.hyper_path import JointPath
from pymc_pcn.moves.proposals.stride import MAX_KICKS
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Context
from pymc_pcn.problem.taped import Routines
from pymc_pcn.references.coordinates import Position
from pymc_pcn.references.geometry import Geometry
from pymc_pcn.tapes.program import Program
from pymc_pcn.tapes.vector import Level

STAGE = "field"
LOOP_OVERHEAD = 5e5  # operations in a substep, besides the program's
KICK_COST = 2.5  # of a joint path, in evaluations at a new θ


class Costs(NamedTuple):
    """In operations."""

    substep: float  # with a move of θ that keeps z fixed
    kick: float

    @classmethod
    def of(cls, parameters: Parameters, context: Context) -> "Costs":
        costs = parameters.program(context).costs
        stride, kernel = parameters.stride, parameters.kernel
        each = 1.0 if kernel.uses_beta else 3.0
        if kernel.uses_path:
            each = min(stride.path / np.arcsin(stride.beta) + 0.5, MAX_KICKS)
        evaluation = costs[Level.HYPER] + costs["residual"]
        substep = evaluation + parameters.length * each * costs["residual"] + LOOP_OVERHEAD
        return cls(substep, KICK_COST * evaluation)

    def of_path(self, path: JointPath) -> float:
        return self.substep + self.kick * path.n_kicks

    def mean(self, path: JointPath | None) -> float:
        return self.substep + (path.share * (self.of_path(path) - self.substep) if path else 0)


@dataclass(eq=False, kw_only=True)
class SweepReport(FieldReport):
    moves: HyperReport
    stored: np.ndarray  # a row for each draw


def applies(parameters: Parameters) -> bool:
    return parameters.routines is not None


def move(
    state: State, parameters: Parameters, rng: np.random.Generator
) -> tuple[State, SweepReport]:
    routines, kernel, posterior = parameters.routines, parameters.kernel, parameters.posterior
    assert routines is not None and parameters.hyper is not None
    program, law, model = parameters.program(state.context), parameters.hyper.law, routines.model
    n_moves, size = parameters.n_draws * parameters.substeps, routines.z.size
    sds = _narrowing(routines, program, law.mean) if parameters.is_defensive else np.empty(0)
    program[routines.squares][:] = sds**2 if sds.size else 1.0
    program[routines.mean][:], program[routines.factor][:] = law.mean, law.factor.ravel()
    steps = parameters.stride.draw(
        n_moves * parameters.length, sds if parameters.is_defensive else None, kernel.uses_path, rng
    )
    field = _space(program, size, kernel.uses_gradient, sds, steps)
    paths = (parameters.joint or JointPath(0.0)).draw(n_moves, rng)
    hyper = state.context.hyper.copy()
    own = program.run(Level.HYPER, hyper)
    program[routines.z][:] = rng.standard_normal(size)
    program.run("whiten", np.ascontiguousarray(state.position.coeffs), field.here.lifted[:size])

    sizes = model.coeffs.size, model.field_values.size, model.stored.size
    widths = *sizes, 1, 1, hyper.size, 1, 1, 1  # as a row of `Record.draws` has them
    record = Record(
        np.empty((parameters.n_draws, sum(widths))),
        np.empty((n_moves, 2 * hyper.size - GAIN)),
        np.full(hyper.size + size, np.nan),
    )
    names = Level.HYPER, "residual", "joint", "record", "potential", "whiten"
    places = [program.entries.get(name, 0) for name in names]
    entries = Entries._make([*places, *program.hyper_level, widths[0]])
    is_compiled = posterior.is_compiled and hasattr(program.call, "py_func")
    loop = sweep_of(kernel.propose, is_compiled)
    uniforms = rng.random((steps[0].size, 1 + kernel.n_uniforms))
    given = field, paths, law, parameters.tails, entries, program.call
    loop(hyper, own, *given, rng, uniforms, record)

    coeffs, fields, stored, *columns = np.split(record.draws, np.cumsum(widths[:-1]), axis=1)
    potentials, log_priors, _, acceptance, *counts = (column[:, 0] for column in columns)
    count = parameters.substeps * parameters.length
    n_evals, n_failed = (column.astype(np.int64) for column in counts)
    draws = Draws(
        coeffs, fields, potentials, fields[:, :0], acceptance / count, n_evals, n_failed, count
    )
    draws.hypers = columns[2]
    context = posterior.condition(hyper, state.context)
    # The audit then compares the tape's own density with the model's.
    end = Visit(hyper, replace(context, log_prior=log_priors[-1]), draws.last())
    old, new = np.split(record.log[:, :GAIN], 2, axis=1)
    failure = _failure(record.failure, state, parameters) if n_failed.any() else None
    gains, log_odds, rates, kinds = record.log[:, GAIN:].T
    moves = HyperReport(
        visit=failure,
        old=old,
        new=new,
        gains=gains,
        log_odds=log_odds,
        acceptance=rates,
        kinds=kinds,
    )
    report = SweepReport(draws=draws, visit=end, moves=moves, stored=stored)
    return State(context, posterior.locate(coeffs[-1].copy(), context)), report


def _space(program: Program, size: int, is_kicked: bool, sds: np.ndarray, steps: Steps) -> Space:
    """As in `references/coordinates.py`, the kernel takes z itself for the field."""
    zeros, kicked = np.zeros(size), np.ones(size * is_kicked)
    geometry = Geometry(
        zeros, zeros, sds**2 - 1, np.empty((0, size)), kicked, zeros[:0], program.memory
    )
    states = blank_states(geometry, np.zeros(2 * size), zeros, 0.0, kicked)
    return Space(*states, geometry, np.empty(2 * size), *steps)


def _narrowing(routines: Routines, program: Program, hyper: np.ndarray) -> np.ndarray:
    """At one θ, so that it is the same for every state."""
    if routines.narrowing[0] != (key := (routines.loaded, hyper.tobytes())):
        sds = np.empty(routines.measure.narrowing.size)
        program[routines.model.hyper][:] = hyper
        program.run("narrowing", out=sds)
        routines.narrowing = key, np.where(sds > 0, np.minimum(sds, 1), 1)
    return routines.narrowing[1]


def _failure(where: np.ndarray, state: State, parameters: Parameters) -> Visit:
    routines, program = parameters.routines, parameters.program(state.context)
    assert routines is not None
    hyper, z = np.split(where, [state.context.hyper.size])
    with suppress(Infeasible):
        if np.isfinite(z).all():
            context, coeffs = (
                parameters.posterior.condition(hyper, state.context),
                state.position.coeffs.copy(),
            )
            program.run(Level.HYPER, hyper)
            program.run("record", z, coeffs)
            return Visit(hyper, context, Position(coeffs, context.field_map(coeffs), np.nan, z[:0]))
    return Visit(hyper)

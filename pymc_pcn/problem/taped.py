"""A posterior on a tape, and the routines by which a compiled sweep moves θ and z."""

import logging
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_pcn.references.choice import kinds
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.references.taped_measures import spoilt_by
from pymc_pcn.references.taped_quadratic import TapedQuadratic, form_of, is_sparse, rank_of
from pymc_pcn.tapes.algebra import Dense, dot, times
from pymc_pcn.tapes.derivatives import gradient
from pymc_pcn.tapes.program import Program, Routine
from pymc_pcn.tapes.vector import (
    Level,
    Untapeable,
    Vector,
    joined,
    leaf,
    replaced,
    zeros,
)

_log = logging.getLogger("pymc.pcn")
MOST_LOW_RANK = 2**21  # entries of its factor, past which Python's share of the time is small
MAX_WALKED = 12  # a random walk in more hyperparameters does no better than NUTS


@dataclass(eq=False)
class TapedModel:
    hyper: Vector
    outside: Vector  # what other steps move
    coeffs: Vector
    spans: Sequence[slice]  # of each variable among the coefficients
    field_values: Vector
    log_prior: Vector
    potential: Callable[[Vector], Vector]  # of any field
    stored: Vector  # what a draw records
    read_outside: Callable[[Any], np.ndarray] = lambda context: np.empty(0)
    _made: dict[Hashable, "Routines | None"] = field(default_factory=dict)

    def gradient(self, at: Vector) -> Vector:
        """Of Φ."""
        return replaced([self._gradient[1]], {self._gradient[0]: at})[0]

    @cached_property
    def _gradient(self) -> tuple[Vector, Vector]:
        at = leaf(self.field_values.size, Level.FIELD)
        return at, gradient(self.potential(at), at)

    def routines(self, quadratic: Quadratic) -> "Routines | None":
        """None if its reference does not suit a tape."""
        n_modes = self.coeffs.size
        is_huge = not is_sparse(quadratic, n_modes) and rank_of(quadratic) * n_modes > MOST_LOW_RANK
        is_exact = kinds()[quadratic.factorisation].is_exact
        if not is_exact or (is_huge and self.hyper.size <= MAX_WALKED):
            return None
        if (form := form_of(quadratic, n_modes)) not in self._made:
            try:
                self._made = {form: Routines(self, quadratic)}
            except Untapeable as error:
                _log.info("The hyperparameters move in Python, and with no paths: %s.", error)
                self._made = {form: None}
        return self._made[form]


class Routines:
    """For the quadratics of one form. With the reference's log-determinant ℓ(θ), the posterior of θ
    and z is exp(-E), where ``E = Φ + |ξ|²/2 - ℓ - log p(θ)``. The routines are:

    ============  =====  ==================================================================
    `HYPER`       θ      Stores all that θ decides, and returns the part of E that is θ's alone
    "residual"    z      The rest of E less ``Σ squares z²/2``, and perhaps its gradient
    "potential"   ξ      Φ
    "whiten"      ξ      z, whose spare part is that of the z in memory
    "record"      z      ξ, the field, `stored`, Φ and log p(θ)
    "narrowing"          Of each z
    "joint"       φ, z   ``E - |φ|²/2 - |z|²/2`` and its gradient, where ``θ = mean + factor φ``
    ============  =====  ==================================================================
    """

    def __init__(self, model: TapedModel, like: Quadratic) -> None:
        given = model.field_values, model.coeffs, model.spans, model.gradient, model.hyper
        self.anchor = leaf(model.hyper.size, Level.FIT)
        # Nothing can be held still beside values that other steps move.
        anchors = {} if model.outside.size else {model.hyper: self.anchor}
        self.model, self._quadratic = model, TapedQuadratic(like, *given, anchors)
        self.measure = measure = self._quadratic.measure
        self.z, self.squares = measure.z, leaf(measure.z.size, Level.FIELD)
        self.mean, self.factor = (leaf(model.hyper.size**k, Level.FIELD) for k in (1, 2))
        parts = model.coeffs, model.field_values, model.stored, model.potential(model.field_values)
        self._parts = coeffs, _, _, potential = replaced(parts, measure.replacements)
        self._energy = potential + (dot(coeffs, coeffs) + measure.spare) * 0.5
        # A θ with an infinite offset has no context, so the audit must see it fail here too.
        self._own = -spoilt_by(self._quadratic.offset, model.log_prior + measure.log_determinant)
        self._programs: dict[tuple[bool, bool], Program] = {}
        self._loaded: tuple = (None, None, None)
        self.narrowing: tuple[Any, np.ndarray] = None, np.empty(0)  # a cache, after its key

    @property
    def loaded(self) -> tuple:
        """The quadratic and the anchor in memory, and the values of other steps."""
        return self._loaded[1:]

    def _compile(self, with_gradient: bool, with_paths: bool) -> Program:
        model, measure, z = self.model, self.measure, self.z
        residual = self._energy - dot(self.squares * z, z) * 0.5
        force = gradient(residual, z) if with_gradient else zeros(0)
        check = measure.log_determinant
        routines = {
            Level.HYPER: Routine(model.hyper, self._own, zeros(0), Level.HYPER, check),
            "residual": Routine(z, residual, force),
            "potential": Routine(model.coeffs, model.potential(model.field_values)),
            "whiten": Routine(model.coeffs, zeros(1), measure.whitened),
            "record": Routine(z, zeros(1), joined([*self._parts, model.log_prior])),
            "narrowing": Routine(zeros(0), zeros(1), measure.narrowing, Level.HYPER, check),
        }
        if measure.fit_check:
            routines[Level.FIT] = Routine(
                zeros(0), zeros(1), zeros(0), Level.FIT, measure.fit_check
            )
        if with_paths:
            size = model.hyper.size
            both = leaf(size + z.size, Level.FIELD)
            hyper = self.mean + times(Dense(self.factor, (size, size)), both[:size])
            new = {model.hyper: hyper, z: both[size:]}
            energy, check = replaced([self._energy + self._own, check], new)
            residual = energy - dot(both, both) * 0.5
            routines["joint"] = Routine(
                both, residual, gradient(residual, both), Level.HYPER, check
            )
        return Program(routines)

    def program(
        self, quadratic: Quadratic, anchor: np.ndarray, context: Any, gradient: bool, paths: bool
    ) -> Program:
        """With these in its memory. Nothing that it computes depends on what was there before.

        The `anchor` is a typical θ. In a move it must not depend on the chain's state.
        """
        key = gradient, paths or (gradient, True) in self._programs
        if key not in self._programs:
            self._programs = {key: self._compile(*key)}
        program, outside = self._programs[key], self.model.read_outside(context)
        loaded = program, quadratic, self.measure.fit_check and anchor.tobytes(), outside.tobytes()
        if loaded[:3] != self._loaded[:3]:
            program[self.anchor][:] = anchor
            for x, values in self._quadratic.load(quadratic).items():
                program[x][:] = values
            program.run(Level.FIT)
        if loaded != self._loaded:
            program[self.model.outside][:] = outside
            program.run(Level.OUTSIDE)
        self._loaded = loaded
        return program

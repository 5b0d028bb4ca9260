"""Read a PyMC model into a posterior that the engine can sample."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_pcn.compat.names import SUFFIX
from pymc_pcn.engine.options import Options
from pymc_pcn.moves.kernels.transition import Kernel
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.problem.taped import TapedModel
from pymc_pcn.reading.affine.cut import Reading
from pymc_pcn.reading.flat import stand_in_widths
from pymc_pcn.reading.forward import Forward
from pymc_pcn.reading.misfit import Misfit
from pymc_pcn.reading.partition import Partition
from pymc_pcn.reading.potential.functions import PotentialFunctions
from pymc_pcn.reading.resolution import shortest_range
from pymc_pcn.reading.taping import taped_model, taped_potential
from pymc_pcn.reading.target import GraphContext, Target
from pymc_pcn.references.coordinates import Position
from pymc_pcn.symbolic.evaluator import Point, Solve


class NoGradient(ValueError):
    """The step needs a gradient that the model does not have."""


def infeasible_start(cause: object) -> Infeasible:
    return Infeasible(
        f"The model cannot be evaluated at the starting point: {cause}. Give `initvals` at which "
        "the log-density is finite; model.debug() shows which term is not."
    )


class ModelReader:
    """All that is compiled, which the chains of a step share."""

    def __init__(
        self,
        model: pm.Model,
        split: Partition,
        point: Point,
        reading: Reading,
        kernel: Kernel,
        options: Options,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self.model = model
        self.target, self.point = target, _ = read_target(model, split, point, reading)
        uses_gradient, n_differences = kernel.uses_gradient, options.finite_differences or 0
        self.reading, self._gradient = reading, (uses_gradient, n_differences)
        self.checksum, self._shapes = target.data_checksum(), target.data_shapes()
        with_gradient = uses_gradient and not n_differences
        if with_gradient and target.graph.gradient is None:
            raise NoGradient(
                "This step needs the gradient of the log-likelihood, and the model has none. Use "
                "PCN_MV or PCN, give black_box a `vjp`, or pass finite_differences=8 to the step."
            )
        if options.fits_quadratic and options.reference is None and not target.field_inputs:
            own = zip(target.spans, target.gaussians, strict=True)
            target.compressible = [s for s, g in own if g.is_gaussian and not g.flat.size]
        self._first: GraphContext | None = None  # kept, since a compression is slow to find
        # A reference that follows θ is factored, and then no loop takes Φ for a function pointer.
        for_numba = not (options.fits_quadratic and (target.field_inputs or target.hyper_names))
        is_plain = not (for_numba or target.graph.calls_python or target.graph.is_literal)
        self._potential = taped_potential(target.graph, self._start()) if is_plain else None
        self._taped: tuple[int | None, TapedModel | None] = None, None  # after the data's checksum
        self.functions = PotentialFunctions(
            target.graph, with_gradient, for_numba, self._potential, compile_kwargs
        )
        self.misfit = Misfit(model, target.density.terms) if target.graph.calls_python else None
        self.forward = Forward(model, split.forward) if split.forward else None
        self.shortest_range = shortest_range(model, target.input_names)
        # The coefficients of a KLPrior are its modes, unless hyperparameters make it a factor.
        self._unaligned = [
            span
            for rv, span in zip(split.moved[0], target.spans, strict=True)
            if target.field_inputs or target.data or not _is_kl_coefficients(model, rv)
        ]

    def _start(self) -> GraphContext:
        try:
            start = {name: self.point[name] for name in self.target.input_names}
            self._first = self.target.condition(start, self._first)
        except Infeasible as error:
            raise infeasible_start(error) from error
        return self._first

    def _on_tape(self, context: GraphContext) -> TapedModel | None:
        target, checksum = self.target, self.target.data_checksum()
        is_whole = context.field_map.n_modes == target.n_modes and context.field_map.size
        suits = context.hyper.size and is_whole and self.functions.likelihood.gradient
        if self._potential is None or not suits or target.calls_solver or self.reading:
            return None
        if self._taped[0] != checksum:
            self._taped = checksum, taped_model(self.model, target, self._potential, context)
        return self._taped[1]

    @property
    def is_resized(self) -> bool:
        return self._shapes != self.target.data_shapes()

    def solves(self, at: Position, context: Any) -> list[Solve]:
        """All that went into a position, inside Φ and outside it."""
        inside = self.functions.solvers.solves(at, context.params)
        return inside + self.target.solves(context)

    def posterior(self) -> Posterior:
        """For one chain, with the data as they are now."""
        target, context = self.target, self._start()
        return Posterior(
            self.functions.likelihood,
            context,
            target.move,
            basis_moves=bool(target.field_inputs),
            hyper_needs_solve=not target.solver_inputs.isdisjoint(target.hyper_names),
            unaligned=[context.compression.place_of(span) for span in self._unaligned],
            n_stored=target.n_modes,
            with_gradient=self._gradient[0],
            n_differences=self._gradient[1],
            params_move=bool(target.potential_inputs),
            params_hyper=target.hyper_space.places_of(target.potential_inputs),
            necks=target.hyper_space.necks,
            scales=target.hyper_space.scales,
            is_conditional=bool(target.outside_names),
            heavy_tails=target.heavy_tails(context),
            taped=self._on_tape(context),
            is_compiled=self.functions.uses_numba,
        )


def read_target(
    model: pm.Model,
    split: Partition,
    point: Point,
    reading: Reading,
    watched: Sequence[Variable] = (),
) -> tuple[Target, Point]:
    """Read the graph at `point` or, if that is degenerate (an amplitude of zero), near it."""
    nearby = {
        name: x + np.array(0.37, x.dtype) if x.dtype.kind == "f" else x for name, x in point.items()
    }
    read = partial(Target, model, *split.moved, left_out=split.forward, watched=watched)
    readings, failure = [], None
    for values in (point, nearby):
        try:
            readings.append((read(values, reading), values))
        except Infeasible as error:
            failure = error
        if readings and not readings[-1][0].cut.n_not_finite:
            break
    if not readings:
        raise ValueError(
            f"The model cannot be evaluated at its initial point: {failure}. Give the variables "
            "an `initval`, or the step an `initial_point`, at which it can."
        ) from failure
    target, values = min(readings, key=lambda reading: reading[0].cut.n_not_finite)
    if target.flat.size:
        widths = stand_in_widths(target, values)
        target = read(values, reading, widths)
    return target, values


def _is_kl_coefficients(model: pm.Model, rv: Variable) -> bool:
    return rv.name.endswith(SUFFIX) and rv.name.removesuffix(SUFFIX) in model.named_vars

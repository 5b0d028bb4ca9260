"""The block's posterior as the kernels and learners see it, with evaluations counted."""

import operator
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_pcn.adaptation.modes import Modes
from pymc_pcn.bases.field_map import FieldMap
from pymc_pcn.kernels.frame import Position
from pymc_pcn.kernels.lifted import PotentialFn
from pymc_pcn.kernels.run import Draws, Kernel
from pymc_pcn.model.cut import Reading
from pymc_pcn.model.evaluator import Infeasible, Point
from pymc_pcn.model.potential import Potential, finite_difference_gradient
from pymc_pcn.model.target import Context, Target
from pymc_pcn.steps.options import Options


def infeasible_start(cause: object) -> Infeasible:
    return Infeasible(
        f"The model cannot be evaluated at the starting point: {cause}. Give `initvals` at which "
        "the log-density is finite; model.debug() shows which term is not."
    )


class Posterior:
    """Implements `adaptation.base.Problem` at the current `context`."""

    def __init__(
        self,
        model: pm.Model,
        block: Sequence[Variable],
        hyper: Sequence[Variable],
        point: Point,
        kernel: Kernel,
        options: Options,
        compile_kwargs: Mapping[str, Any],
        reading: Reading,
    ) -> None:
        self.target, point = _read_target(model, block, hyper, point, reading)
        target, self.reading = self.target, reading
        self.first_checksum = target.data_checksum()
        self._data_shapes = target.data_shapes()
        self.n_differences = options.finite_differences or 0
        self.memo_has_gradient = kernel.uses_gradient
        with_gradient = kernel.uses_gradient and not self.n_differences
        if with_gradient and target.graph.gradient is None:
            raise ValueError(
                "This step needs the gradient of the log-likelihood, and the model has none. Use "
                "PCN_MV or PCN, give black_box a `vjp`, or pass finite_differences=8 to the step."
            )
        self.functions = Potential(target.graph, with_gradient, compile_kwargs)
        self.is_expensive = target.graph.calls_python
        self.difference_step = 1e-3 if target.graph.is_single_precision else 1e-6
        self.n_evals, self.evals_per_call = 0, 1
        self.first_point = point
        # The coefficients of a KLPrior are its modes, unless hyperparameters make it a factor.
        self._unaligned = [
            span
            for rv, span in zip(block, target.spans, strict=True)
            if target.field_inputs or target.data or not _is_kl_coefficients(model, rv)
        ]
        self.read_data()

    def read_data(self) -> None:
        """Start afresh from the data as they are now."""
        self.target.forget_data()
        self.data = self.target.data_objects()
        self.checksum = self.target.data_checksum()
        for name in ("_first_field_map", "modes", "spectrum", "potential_fn"):
            self.__dict__.pop(name, None)
        self.context: Context | None = None

    @property
    def is_resized(self) -> bool:
        return self._data_shapes != self.target.data_shapes()

    def has_new_data(self) -> bool:
        return bool(self.data) and any(map(operator.is_not, self.data, self.target.data_objects()))

    @property
    def current(self) -> Context:
        assert self.context is not None
        return self.context

    @property
    def field_map(self) -> FieldMap:
        return self.current.field_map

    def first_context(self) -> Context:
        try:
            return self.target.condition(self.first_point)
        except Infeasible as error:
            raise infeasible_start(error) from error

    @cached_property
    def _first_field_map(self) -> FieldMap:
        """What depends on this is the same for every chain, and after a resume."""
        return self.first_context().field_map if self.target.field_inputs else self.field_map

    @cached_property
    def modes(self) -> Modes:
        return Modes.of(self._first_field_map, self._unaligned)

    @cached_property
    def spectrum(self) -> np.ndarray:
        return self.modes.variances / max(self.modes.variances.max(), 1e-300)

    @cached_property
    def potential_fn(self) -> PotentialFn:
        """What the kernel calls."""
        if not self.n_differences:
            return self.functions.compiled or self.functions
        directions = self.modes.leading_fields(self._first_field_map, self.n_differences)[0]
        self.evals_per_call = 1 + len(directions)
        step = max(1e-4, self.difference_step * 10)
        return finite_difference_gradient(self.functions, directions, step)

    def locate(self, coeffs: np.ndarray, context: Context) -> Position:
        """Evaluate the potential at these coefficients."""
        field = context.field_map(coeffs)
        n_outputs = self.target.graph.n_outputs
        memo = np.zeros(field.size * self.memo_has_gradient + n_outputs)
        potential = self.potential_fn(field, context.params, memo)
        self.n_evals += self.evals_per_call
        return Position(coeffs, field, float(potential), memo)

    def relocate(self, position: Position, changed: frozenset[str], context: Context) -> Position:
        """The same coefficients after other variables have changed; solves only if it must."""
        if self.n_differences or not changed.isdisjoint(self.target.solver_inputs):
            return self.locate(position.coeffs, context)
        memo = position.memo.copy()
        potential = self.functions.rescore(position.field, context.params, memo)
        self.n_evals += not self.target.graph.n_outputs
        return Position(position.coeffs, position.field, float(potential), memo)

    def has_finite_gradient(self, position: Position) -> bool:
        return bool(
            np.isfinite(position.memo[: position.field.size * self.memo_has_gradient]).all()
        )

    def potential(self, field: np.ndarray) -> float:
        self.n_evals += 1
        functions = self.functions
        outputs = functions.solve(field, self.current.params)
        memo = functions.new_memo(field)
        memo[memo.size - outputs.size :] = outputs
        return functions.rescore(field, self.current.params, memo)

    def gradient(self, field: np.ndarray) -> tuple[float, np.ndarray]:
        self.n_evals += 1
        return self.functions.gradient(field, self.current.params)

    def gradients(self, draws: Draws) -> np.ndarray:
        if self.memo_has_gradient:
            return draws.memos[:, : draws.fields.shape[1]]
        return np.array([self.gradient(field)[1] for field in draws.fields])

    def solve(self, field: np.ndarray) -> np.ndarray:
        self.n_evals += 1
        return self.functions.solve(field, self.current.params)

    def partials(
        self, field: np.ndarray, outputs: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        return self.functions.partials(field, self.current.params, outputs)

    def recent_solves(self) -> list[tuple[np.ndarray, np.ndarray, float]]:
        return self.functions.log or []


def _read_target(
    model: pm.Model,
    block: Sequence[Variable],
    hyper: Sequence[Variable],
    point: Point,
    reading: Reading,
) -> tuple[Target, Point]:
    """Read the graph at `point` or, if that is degenerate (an amplitude of zero), near it."""
    nearby = {
        name: x + np.array(0.37, x.dtype) if x.dtype.kind == "f" else x for name, x in point.items()
    }
    readings, failure = [], None
    for values in (point, nearby):
        try:
            readings.append((Target(model, block, hyper, values, reading), values))
        except Infeasible as error:
            failure = error
        if readings and not readings[-1][0].cut.n_not_finite:
            break
    if not readings:
        raise ValueError(
            f"The model cannot be evaluated at its initial point: {failure}. Give the variables "
            "an `initval`, or the step an `initial_point`, at which it can."
        ) from failure
    return min(readings, key=lambda reading: reading[0].cut.n_not_finite)


def _is_kl_coefficients(model: pm.Model, rv: Variable) -> bool:
    return rv.name.endswith("_coeffs") and rv.name.removesuffix("_coeffs") in model.named_vars

"""Φ and ∇Φ as functions, for the Numba loop or for the Python one."""

import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np
import pytensor
from pytensor.compile.mode import get_mode
from pytensor.graph import Op, Variable
from pytensor.link.numba import NumbaLinker

from pymc_pcn.kernels.lifted import PotentialFn
from pymc_pcn.kernels.loop import POTENTIAL_SIGNATURE
from pymc_pcn.model.evaluator import Evaluator, Infeasible, Solve
from pymc_pcn.model.logistic import with_fast_logistic
from pymc_pcn.model.potential_graph import PotentialGraph
from pymc_pcn.model.rewrites import STABLE, rewrite
from pymc_pcn.threads import BLAS

_log = logging.getLogger("pymc.pcn")


class Potential:
    """Called as ``potential(field, params, memo)``, it returns Φ and fills ``memo``.

    The memo is ∇Φ, if ``with_gradient``, followed by the outputs of the solvers.
    """

    def __init__(
        self, graph: PotentialGraph, with_gradient: bool, compile_kwargs: Mapping[str, Any]
    ) -> None:
        self.graph, self.with_gradient = graph, with_gradient
        self._kwargs = dict(compile_kwargs)
        mode = self._kwargs.pop("mode", None)
        wants_numba = mode is None or isinstance(get_mode(mode).linker, NumbaLinker)
        self._mode = None if wants_numba else mode
        self._values = [graph.value, graph.gradient] if with_gradient else [graph.value]
        self._no_outputs = np.zeros(graph.n_outputs)
        self.compiled: PotentialFn | None = None
        if wants_numba and not (graph.calls_python or graph.is_literal):
            self.compiled = self._compile("NUMBA" if mode is None else mode)
        # While this is a list, each successful solve appends its field, outputs and Φ.
        self.log: list[tuple[np.ndarray, np.ndarray, float]] | None = None
        self.last_failure: str | None = None

    def _compile(self, mode: Any) -> PotentialFn | None:
        try:
            with warnings.catch_warnings(), pytensor.config.change_flags(cxx=""):
                warnings.filterwarnings("error", "Numba will use object mode")
                warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
                inputs = [self.graph.field, self.graph.params]
                function = pytensor.function(
                    inputs,
                    with_fast_logistic(self._values),
                    mode=mode,
                    on_unused_input="ignore",
                    **self._kwargs,
                )
                return _with_fixed_signature(function.vm.jit_fn, self.with_gradient)
        except Exception as error:  # Whatever Numba cannot do, the Python route does exactly.
            _log.debug("Numba cannot compile the potential: %s", error)
            return None

    def _function(self, outputs: Sequence[Variable]) -> Callable[..., list[np.ndarray]]:
        inputs = [self.graph.field, self.graph.params, self.graph.outputs]
        if self._mode is None:
            return _interpreted(inputs, rewrite(outputs, *STABLE))
        function = pytensor.function(
            inputs, list(outputs), mode=self._mode, on_unused_input="ignore", **self._kwargs
        )
        function.trust_input = True
        return function

    @cached_property
    def _solve(self) -> Callable[..., list[np.ndarray]]:
        return self._function([self.graph.solve])

    @cached_property
    def _finish(self) -> Callable[..., list[np.ndarray]]:
        return self._function(self.graph.given_outputs(self._values))

    @cached_property
    def _differentiate(self) -> Callable[..., list[np.ndarray]]:
        return self._function(self.graph.given_outputs([self.graph.value, self.graph.gradient]))

    @cached_property
    def _partials(self) -> Callable[..., list[np.ndarray]]:
        graph = self.graph
        return self._function(
            [*graph.given_outputs([graph.value]), *(graph.partial_gradients or ())]
        )

    @cached_property
    def _solver_graphs(self) -> list[tuple[Op, Callable[..., list[np.ndarray]], int]]:
        graph, found = self.graph, []
        for node in graph.solvers:
            if set(node.outputs).issubset(graph.solved):
                ends = graph.given_outputs([*node.inputs, *node.outputs])
                function = _interpreted([graph.field, graph.params, graph.outputs], ends)
                found.append((node.op, function, len(node.inputs)))
        return found

    def solves(self, field: np.ndarray, params: np.ndarray, memo: np.ndarray) -> list[Solve]:
        """What each solver was given and returned when `memo` was filled. Nothing is solved."""
        outputs, found = memo[memo.size - self.graph.n_outputs :], []
        for op, function, n_inputs in self._solver_graphs:
            values = function(field, params, outputs)
            found.append((op, values[:n_inputs], values[n_inputs:]))
        return found

    def new_memo(self, field: np.ndarray) -> np.ndarray:
        return np.zeros(field.size * self.with_gradient + self.graph.n_outputs)

    def solve(self, field: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The outputs of the solvers, with NaN if one failed."""
        if not self.graph.solved:
            return np.empty(0)
        with BLAS.restored():
            [outputs] = _call(self._solve, [self.graph.n_outputs], field, params, self._no_outputs)
        if np.isnan(outputs).any():
            for node in self.graph.solvers:
                cause = getattr(node.op, "last_failure", "returned NaN")
                self.last_failure = f"{node.op} {cause}" if cause else self.last_failure
        return outputs

    def __call__(self, field: np.ndarray, params: np.ndarray, memo: np.ndarray) -> float:
        outputs = self.solve(field, params)
        memo[memo.size - outputs.size :] = outputs
        value = self.rescore(field, params, memo)
        if self.log is not None and np.isfinite(value):
            self.log.append((field.copy(), outputs, value))
        return value

    def rescore(self, field: np.ndarray, params: np.ndarray, memo: np.ndarray) -> float:
        """Φ from the solver outputs that are in `memo` already."""
        if self.compiled is not None:
            return self.compiled(field, params, memo)
        outputs = memo[memo.size - self.graph.n_outputs :]
        if np.isnan(outputs).any():
            return np.nan
        value, *gradient = _call(self._finish, [(), field.size], field, params, outputs)
        if self.with_gradient:
            memo[: field.size] = gradient[0]
        return float(value)

    def gradient(self, field: np.ndarray, params: np.ndarray) -> tuple[float, np.ndarray]:
        """Φ and ∇Φ for tuning, whether or not the kernel uses the gradient."""
        if self.compiled is not None and self.with_gradient:
            gradient = np.empty(field.size)
            return self.compiled(field, params, gradient), gradient
        outputs = self.solve(field, params)
        if np.isnan(outputs).any():
            return np.nan, np.full(field.size, np.nan)
        value, gradient = _call(self._differentiate, [(), field.size], field, params, outputs)
        return float(value), gradient

    def partials(
        self, field: np.ndarray, params: np.ndarray, outputs: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Φ if the solvers had returned `outputs`, and its gradients in the field and in them."""
        shapes = [(), field.size, outputs.size]
        value, in_field, in_outputs = _call(self._partials, shapes, field, params, outputs)
        return float(value), in_field, in_outputs


def _call(function: Callable[..., list], shapes: Sequence, *arguments: np.ndarray) -> list:
    """The function's results, or NaN in these `shapes` if a factorisation inside it failed."""
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except Infeasible:
        return [np.full(shape, np.nan) for shape in shapes]


def _interpreted(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., list[np.ndarray]]:
    """A function that NumPy runs, so that there is nothing to compile."""
    evaluator, names = Evaluator(outputs), [variable.name for variable in inputs]

    def evaluate(*arguments: np.ndarray) -> list[np.ndarray]:
        values = evaluator(dict(zip(names, arguments, strict=True)))
        return [evaluator.read(values, output) for output in outputs]

    return evaluate


def _with_fixed_signature(function: Callable[..., tuple], with_gradient: bool) -> PotentialFn:
    def value(field: np.ndarray, params: np.ndarray, memo: np.ndarray) -> float:
        return function(field, params)[0].item()

    def value_and_gradient(field: np.ndarray, params: np.ndarray, memo: np.ndarray) -> float:
        potential, gradient = function(field, params)
        for index in range(memo.size):
            memo[index] = gradient[index]
        return potential.item()

    return numba.njit(POTENTIAL_SIGNATURE)(value_and_gradient if with_gradient else value)


def finite_difference_gradient(
    potential: Potential, directions: np.ndarray, step: float
) -> PotentialFn:
    """A potential whose gradient is made of forward differences along orthonormal `directions`."""

    def evaluate(field: np.ndarray, params: np.ndarray, memo: np.ndarray) -> float:
        plain = potential.compiled or potential
        value = plain(field, params, memo[field.size :])
        spare = potential.new_memo(field)
        moved = np.array([plain(field + step * row, params, spare) for row in directions])
        with np.errstate(invalid="ignore"):
            memo[: field.size] = (moved - value) / step @ directions
        return value

    return evaluate

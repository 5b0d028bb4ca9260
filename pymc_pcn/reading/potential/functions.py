"""Φ and its gradients as functions of arrays, compiled by Numba or run by NumPy."""

import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any

import numba
import numpy as np
import pytensor
from pytensor.compile.mode import get_mode
from pytensor.graph import Variable
from pytensor.link.numba import NumbaLinker

from pymc_pcn.compat.tensors import jitted
from pymc_pcn.numerics.threads import BLAS
from pymc_pcn.problem.likelihood import Function, Infeasible, Likelihood
from pymc_pcn.reading.potential.logistic import use_logistic
from pymc_pcn.reading.potential.potential_graph import PotentialGraph
from pymc_pcn.reading.potential.solvers import Solvers
from pymc_pcn.reading.potential.sparsity import coupled_pairs
from pymc_pcn.references.geometry import POTENTIAL_SIGNATURE, PotentialFn
from pymc_pcn.symbolic.interpret import interpreted
from pymc_pcn.symbolic.rewrites import STABLE, rewrite
from pymc_pcn.symbolic.values import inline

_log = logging.getLogger("pymc.pcn")

NUMERICAL = (ValueError, ArithmeticError)  # LinAlgError is a ValueError


class PotentialFunctions:
    def __init__(
        self,
        graph: PotentialGraph,
        with_gradient: bool,
        for_numba: bool,
        taped: PotentialFn | None,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        """`for_numba` if the compiled loop will call Φ, which takes a while to arrange.

        Nothing is compiled if Φ is `taped` already.
        """
        self.graph, self._kwargs = graph, dict(compile_kwargs)
        mode = self._kwargs.pop("mode", None)
        wants_numba = mode is None or isinstance(get_mode(mode).linker, NumbaLinker)
        self._mode = None if wants_numba else mode
        self.uses_numba = wants_numba
        self._inputs = [graph.field, graph.params, graph.outputs]
        self.last_failure: str | None = None

        size, step = graph.field_size, 1e-3 if graph.is_single_precision else 1e-6
        self.likelihood = found = Likelihood(self._lazy([graph.value], [()]), difference_step=step)
        found.n_outputs, found.is_expensive = graph.n_outputs, graph.calls_python
        if graph.gradient is not None:
            found.gradient = self._lazy([graph.value, graph.gradient], [(), size])
        if graph.gradient is not None and not graph.calls_python:
            found.pairs = self._pairs
        self.solvers = Solvers(graph)
        if graph.solved:
            self._add_solvers(found)
        if taped is not None:
            found.compiled = taped
        elif wants_numba and not (graph.calls_python or graph.is_literal):
            outputs = [graph.value, graph.gradient] if with_gradient else [graph.value]
            found.compiled = self._compile(outputs, mode or "NUMBA", for_numba)

    def _pairs(self, field: np.ndarray, params: np.ndarray) -> np.ndarray | None:
        [gradient] = rewrite([self.graph.gradient], inline)
        with suppress(Infeasible):
            return coupled_pairs(gradient, self.graph.field, {"u": field, "params": params})
        return None

    def _add_solvers(self, found: Likelihood) -> None:
        graph, solvers = self.graph, self.solvers
        found.solve, found.solve_all = self._solve, solvers.solve_all
        found.is_delayed = any(stage.has("is_delayed") for stage in solvers.stages)
        if any(stage.has("coarse") for stage in solvers.stages):
            found.solve_coarse = solvers.solve_coarse
        if solvers.have_jacobians:
            found.jacobian = solvers.jacobian
        elif any(stage.has("jacobian") for stage in solvers.stages):
            _log.warning(
                "`jacobian` is not used: every black box needs one, and the way to its arguments "
                "must be differentiable. Tuning takes finite differences."
            )
        if graph.partial_gradients is not None:
            shapes = [(), graph.field_size, graph.n_outputs]
            found.partials = self._lazy([graph.value, *graph.partial_gradients], shapes)
        elif found.is_delayed:
            raise ValueError(
                "`coarse` needs a likelihood that is differentiable in the solver's outputs. Move "
                "the operation that has no gradient inside the black box, or leave `coarse` out."
            )

    def _compile(self, outputs: list[Variable], mode: Any, for_numba: bool) -> PotentialFn | None:
        try:
            with warnings.catch_warnings(), pytensor.config.change_flags(cxx=""):
                warnings.filterwarnings("error", "Numba will use object mode")
                warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
                function = self._function(self._inputs[:2], rewrite(outputs, use_logistic), mode)
                if for_numba:
                    return _with_fixed_signature(jitted(function), len(outputs) > 1)
                with suppress(*NUMERICAL, AssertionError):  # only to compile it
                    jitted(function)(np.zeros(self.graph.field_size), np.zeros(self.graph.n_params))
                return partial(_call_from_python, jitted(function))
        except Exception as error:  # Whatever Numba cannot do, the Python route does exactly.
            _log.debug("Numba cannot compile the potential: %s", error)
            return None

    def _function(self, inputs: list[Variable], outputs: Sequence[Variable], mode: Any) -> Any:
        if mode is None:
            return interpreted(inputs, rewrite(outputs, *STABLE))
        keywords = {"mode": mode, "on_unused_input": "ignore", "trust_input": True}
        return pytensor.function(inputs, list(outputs), **keywords | self._kwargs)

    def _lazy(self, outputs: list[Variable], shapes: list, solves: bool = False) -> Function:
        """A function that is built when first called, and gives NaN where it has no value."""
        # The interpreter sorts errors itself. A user's function may raise what must end the run.
        calls_user = self.graph.calls_python and (solves or len(outputs) > 1)
        failures = (Infeasible,) if self._mode is None or calls_user else NUMERICAL

        @cache
        def built() -> Callable[..., list]:
            graphs = outputs if solves else self.graph.given_outputs(outputs)
            return self._function(self._inputs, graphs, self._mode)

        def call(field: np.ndarray, params: np.ndarray, solved: np.ndarray) -> list:
            function = built()
            with suppress(*failures), np.errstate(all="ignore"):
                if not np.isnan(solved).any():
                    return function(field, params, solved)
            return [np.full(shape, np.nan) for shape in shapes]

        return call

    @cached_property
    def _solvers(self) -> Function:
        return self._lazy([self.graph.solve], [self.graph.n_outputs], solves=True)

    def _solve(self, field: np.ndarray, params: np.ndarray) -> np.ndarray:
        with BLAS.restored():
            [outputs] = self._solvers(field, params, np.zeros(self.graph.n_outputs))
        if np.isnan(outputs).any():
            for node in self.graph.solvers:
                cause = getattr(node.op, "last_failure", "returned NaN")
                self.last_failure = f"{node.op} {cause}" if cause else self.last_failure
        return outputs


def _call_from_python(
    function: Callable[..., tuple], field: np.ndarray, params: np.ndarray, out: np.ndarray
) -> float:
    try:
        results = function(field, params)
    except NUMERICAL:
        return np.nan
    if out.size:
        out[:] = results[1]
    return float(results[0])


def _with_fixed_signature(function: Callable[..., tuple], with_gradient: bool) -> PotentialFn:
    """Numba cannot tell exceptions apart. The audit raises any that is not numerical."""

    def value(field: np.ndarray, params: np.ndarray, out: np.ndarray) -> float:
        try:
            return function(field, params)[0].item()
        except Exception:
            return np.nan

    def value_and_gradient(field: np.ndarray, params: np.ndarray, out: np.ndarray) -> float:
        try:
            potential, gradient = function(field, params)
        except Exception:
            return np.nan
        for index in range(out.size):
            out[index] = gradient[index]
        return potential.item()

    return numba.njit(POTENTIAL_SIGNATURE)(value_and_gradient if with_gradient else value)

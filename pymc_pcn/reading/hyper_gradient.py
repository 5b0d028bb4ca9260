"""The gradient in θ of the hyperparameters' prior, plus a linear function of their context."""

import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Context, Tilt
from pymc_pcn.reading.affine.operands import Operands
from pymc_pcn.reading.target import Target
from pymc_pcn.symbolic.interpret import interpreted
from pymc_pcn.symbolic.rewrites import STABLE, rewrite

_log = logging.getLogger("pymc.pcn")

DIFFERENCE_STEP = 1e-6

Function = Callable[..., list[np.ndarray]]


class HyperGradient:
    """By PyTensor, and by finite differences where that has none or gives NaN."""

    def __init__(self, model: pm.Model, target: Target, uses_numba: bool) -> None:
        self.target, self._uses_numba = target, uses_numba
        self._function: Function | None = None
        values = {value.name: value for value in model.value_vars}
        self._inputs = [values[name] for name in (*target.hyper_names, *target.outside_names)]
        self._hyper = self._inputs[: len(target.hyper_names)]
        self._operands = Operands(target.cut, self._hyper)
        parts = [x.ravel() for x in (*self._operands.factors, *target.graph.hoisted)]
        self._slopes = [pt.dvector(f"slope {index}") for index in range(len(parts))]
        products = [
            pt.sum(pt.specify_shape(slope, part.shape) * part)
            for slope, part in zip(self._slopes, parts, strict=True)
            if part.dtype.startswith("float")
        ]
        opaque = set(ancestors(self._operands.opaque))
        smooth = [variable for variable in self._hyper if variable not in opaque]
        self._gradients = _gradients(pt.add(target.log_prior, 0.0, *products), smooth)
        spans = dict(zip(self._hyper, target.hyper_space.spans, strict=True))
        self._spans = [spans[variable] for variable in self._gradients]

    def _differentiate(self, arguments: list[np.ndarray]) -> list[np.ndarray]:
        inputs, outputs = [*self._inputs, *self._slopes], list(self._gradients.values())
        if self._function is None and self._uses_numba:
            self._function = _compiled(inputs, outputs, arguments)
        self._function = self._function or interpreted(inputs, rewrite(outputs, *STABLE))
        try:
            return self._function(*arguments)
        except (ValueError, ArithmeticError) as error:
            raise Infeasible(str(error)) from error

    def __call__(self, context: Any, tilt: Tilt) -> np.ndarray:
        target, gradient = self.target, np.full(context.hyper.size, np.nan)
        slopes = self._operands.slopes(context.assembly, tilt.coeffs, tilt.weights)
        slopes += [tilt.params[span] for span in target.graph.hoisted_spans]
        values = [np.asarray(context.values[variable.name]) for variable in self._inputs]
        for span, part in zip(self._spans, self._differentiate([*values, *slopes]), strict=True):
            gradient[span] = np.ravel(part)
        gradient = target.hyper_space.pull_back(context.hyper, gradient)
        missing = np.flatnonzero(~np.isfinite(gradient))
        level = _tilted(context, tilt) if missing.size else 0.0
        for axis in missing:
            hyper = context.hyper.copy()
            hyper[axis] += DIFFERENCE_STEP
            gradient[axis] = (_tilted(target.move(hyper, context), tilt) - level) / DIFFERENCE_STEP
        return gradient


def _compiled(inputs: list[Variable], outputs: list[Variable], trial: list) -> Function | None:
    try:
        with warnings.catch_warnings(), pytensor.config.change_flags(cxx=""):
            warnings.filterwarnings("ignore", "Numba will use object mode")
            warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
            function = pytensor.function(
                inputs, outputs, mode="NUMBA", on_unused_input="ignore", trust_input=True
            )
            function(*trial)  # which is when Numba compiles it
            return function
    except Exception as error:  # NumPy can run whatever Numba cannot.
        _log.debug("Numba cannot compile the hyperparameters' gradient: %s", error)
        return None


def _tilted(context: Context, tilt: Tilt) -> float:
    linear = np.vdot(tilt.weights, context.field_map.apply(tilt.coeffs))
    offset = tilt.weights[0] @ context.field_map.offset
    return context.log_prior + linear + offset + tilt.params @ np.nan_to_num(context.params)


def _gradients(total: Variable, variables: Sequence[Variable]) -> dict[Variable, Variable]:
    """For those of the variables in which `total` has one."""
    try:
        found = pt.grad(total, list(variables), disconnected_inputs="ignore")
        return dict(zip(variables, found, strict=True))
    except (NotImplementedError, NullTypeGradError):
        others = [_gradients(total, [variable]) for variable in variables if len(variables) > 1]
        return {variable: found for own in others for variable, found in own.items()}

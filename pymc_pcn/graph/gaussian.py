"""Gaussian variables as functions of standard normal coefficients."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy.linalg import solve_triangular

from pymc_pcn.graph.traversal import has_dims, with_type_of


def _random_node(rv: Variable) -> Apply:
    """`pymc.dims` transposes a random variable into the order of its dims."""
    is_transposed = has_dims(rv) and len(rv.owner.inputs) == 1
    return _random_node(rv.owner.inputs[0]) if is_transposed else rv.owner


def _distribution(rv: Variable) -> object:
    op = _random_node(rv).op
    return getattr(op, "core_op", None) if has_dims(rv) else op


def is_gaussian(rv: Variable) -> bool:
    return isinstance(_distribution(rv), NormalRV | MvNormalRV)


def mean_and_spread(rv: Variable) -> list[Variable]:
    """The mean, and the standard deviation or the covariance matrix."""
    return _random_node(rv).inputs[-2:]


def _without_dims(rv: Variable, parameters: list[Variable]) -> tuple[list[TensorVariable], int]:
    """Parameters that broadcast by position, and the axis of `rv` that a covariance acts on."""
    cores, core = _random_node(rv).op.core_dims
    batch, aligned = [dim for dim in rv.dims if dim not in core], []
    for parameter, own in zip(parameters, cores, strict=True):
        missing = [dim for dim in batch if dim not in parameter.dims]
        parameter = parameter.expand_dims(missing) if missing else parameter
        aligned.append(parameter.transpose(*batch, *own).values)
    return aligned, rv.dims.index(core[0]) - rv.ndim if core else -1


def _is_constant(variable: Variable, value: float) -> bool:
    while variable.owner is not None and isinstance(variable.owner.op, pt.elemwise.DimShuffle):
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and bool(np.all(variable.data == value))


@dataclass(eq=False)
class Gaussian:
    """``value = mean + scale * coeffs``, or with a lower triangular `scale` along `axis`."""

    value: Variable
    mean: TensorVariable
    scale: TensorVariable
    axis: int | None  # counted from the end
    is_standard: bool

    @classmethod
    def read(cls, model: pm.Model, rv: Variable) -> "Gaussian":
        mean, spread = model.replace_rvs_by_values(mean_and_spread(rv))
        is_standard, axis = _is_constant(mean, 0) and _is_constant(spread, 1), -1
        if has_dims(rv):
            (mean, spread), axis = _without_dims(rv, [mean, spread])
        if isinstance(_distribution(rv), MvNormalRV):
            return cls(model.rvs_to_values[rv], mean, pt.linalg.cholesky(spread), axis, False)
        return cls(model.rvs_to_values[rv], mean, spread, None, is_standard)

    def new_coeffs(self) -> TensorVariable:
        value = self.value
        return pt.tensor(f"whitened {value.name}", dtype=value.dtype, shape=value.type.shape)

    def graph(self, coeffs: TensorVariable) -> Variable:
        if self.is_standard:
            return with_type_of(self.value, coeffs)
        if self.axis is None:
            return with_type_of(self.value, self.mean + self.scale * coeffs)
        rows = pt.moveaxis(coeffs, self.axis, -1)
        if rows.ndim == 1:
            noise = pt.dot(self.scale, rows)
        elif rows.ndim == 2 and self.scale.broadcastable[0]:
            noise = pt.dot(rows, self.scale[0].T)
        else:
            noise = pt.matmul(self.scale, rows[..., None])[..., 0]
        return with_type_of(self.value, pt.moveaxis(self.mean + noise, -1, self.axis))

    @property
    def _diagonal(self) -> TensorVariable:
        return self.scale if self.axis is None else pt.diagonal(self.scale, 0, -2, -1)

    def support(self) -> TensorVariable:
        """What remains of the variable's log-density: zero if its scale is valid, or -inf."""
        return pt.switch(pt.all(self._diagonal > 0), 0.0, -np.inf)

    def log_density(self, coeffs: TensorVariable) -> TensorVariable:
        """The log-density of the value that `coeffs` give."""
        log_scale = pt.log(self._diagonal).astype("float64").mean()
        squares = pt.sum(coeffs.astype("float64") ** 2)
        return -squares / 2 - coeffs.size * (log_scale + np.log(2 * np.pi) / 2)

    def colour(self, coeffs: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Values from coefficients, which may have a leading batch axis."""
        if self.axis is None:
            return mean + scale * coeffs
        rows = np.moveaxis(coeffs, self.axis, -1)
        noise = rows @ scale.T if scale.ndim == 2 else (scale @ rows[..., None])[..., 0]
        return np.moveaxis(mean + noise, -1, self.axis)

    def whiten(self, value: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        if self.axis is None:
            return (value - mean) / scale
        rows = np.moveaxis(value, self.axis, -1) - mean
        if rows.ndim == 1:
            return solve_triangular(scale, rows, lower=True, check_finite=False)
        return np.moveaxis(np.linalg.solve(scale, rows[..., None])[..., 0], -1, self.axis)

"""Gaussian variables as functions of standard normal coefficients."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy.linalg import solve_triangular


def is_gaussian(rv: TensorVariable) -> bool:
    return isinstance(rv.owner.op, NormalRV | MvNormalRV)


def mean_and_spread(rv: TensorVariable) -> list[TensorVariable]:
    """The mean, and the standard deviation or the covariance matrix."""
    return list(rv.owner.op.dist_params(rv.owner))


def _is_constant(variable: TensorVariable, value: float) -> bool:
    while variable.owner is not None and isinstance(variable.owner.op, pt.elemwise.DimShuffle):
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and bool(np.all(variable.data == value))


@dataclass(eq=False)
class Gaussian:
    """``value = mean + scale * coeffs``; for a multivariate normal, ``scale`` is a factor."""

    value: TensorVariable
    mean: TensorVariable
    scale: TensorVariable
    is_multivariate: bool
    is_standard: bool

    @classmethod
    def read(cls, model: pm.Model, rv: TensorVariable) -> "Gaussian":
        mean, spread = model.replace_rvs_by_values(mean_and_spread(rv))
        if isinstance(rv.owner.op, MvNormalRV):
            return cls(model.rvs_to_values[rv], mean, pt.linalg.cholesky(spread), True, False)
        is_standard = _is_constant(mean, 0) and _is_constant(spread, 1)
        return cls(model.rvs_to_values[rv], mean, spread, False, is_standard)

    def graph(self, coeffs: TensorVariable) -> TensorVariable:
        if self.is_standard:
            return coeffs
        if not self.is_multivariate:
            noise = self.scale * coeffs
        elif coeffs.ndim == 1:
            noise = pt.dot(self.scale, coeffs)
        elif coeffs.ndim == 2 and self.scale.broadcastable[0]:
            noise = pt.dot(coeffs, self.scale[0].T)
        else:
            noise = pt.matmul(self.scale, coeffs[..., None])[..., 0]
        return self.value.type.filter_variable((self.mean + noise).astype(self.value.dtype))

    def support(self) -> TensorVariable:
        """What remains of the variable's log-density: zero if its scale is valid, or -inf."""
        scale = pt.diagonal(self.scale, 0, -2, -1) if self.is_multivariate else self.scale
        return pt.switch(pt.all(scale > 0), 0.0, -np.inf)

    def colour(self, coeffs: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Values from coefficients, which may have a leading batch axis."""
        if not self.is_multivariate:
            return mean + scale * coeffs
        if scale.ndim == 2:
            return mean + coeffs @ scale.T
        return mean + (scale @ coeffs[..., None])[..., 0]

    def whiten(self, value: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        if not self.is_multivariate:
            return (value - mean) / scale
        if scale.ndim == 2 and value.ndim == 1:
            return solve_triangular(scale, value - mean, lower=True, check_finite=False)
        return np.linalg.solve(scale, (value - mean)[..., None])[..., 0]

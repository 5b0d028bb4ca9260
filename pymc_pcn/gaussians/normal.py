"""`Normal`, `MvNormal`, `ZeroSumNormal` and `Flat`: a mean plus a scale times the coefficients."""

from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.multivariate import ZeroSumNormalRV
from pytensor.graph import Apply, Constant, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy.linalg import solve_triangular

from pymc_pcn.gaussians.gaussian import LOG_ROOT_2PI, Free, Gaussian, along, require
from pymc_pcn.symbolic.traversal import has_dims


def _random_node(rv: Variable) -> Apply:
    """`pymc.dims` transposes a random variable into the order of its dims."""
    is_transposed = has_dims(rv) and len(rv.owner.inputs) == 1
    return _random_node(rv.owner.inputs[0]) if is_transposed else rv.owner


def _without_dims(rv: Variable, parameter: Variable, index: int) -> TensorVariable:
    """A parameter that broadcasts by position, with the axes that are its own last."""
    cores, core = _random_node(rv).op.core_dims
    batch = [dim for dim in rv.dims if dim not in core]
    missing = [dim for dim in batch if dim not in parameter.dims]
    parameter = parameter.expand_dims(missing) if missing else parameter
    return parameter.transpose(*batch, *cores[index]).values


def is_always(variable: Variable, value: float) -> bool:
    while variable.owner is not None and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and bool(np.all(variable.data == value))


class Normal(Gaussian):
    """``mean + scale * coeffs``, or with a lower triangular `scale` along `axis`."""

    def __init__(self, free: Free, mean: Any, scale: Any, axis: int | None = None) -> None:
        super().__init__(free)
        self.means, self.spreads, self.axis = [pt.as_tensor(mean)], [pt.as_tensor(scale)], axis
        self.is_standard = axis is None and all(map(is_always, self.parameters, (0, 1)))

    @classmethod
    def read(cls, free: Free) -> Self | None:
        rv, node = free.rv, _random_node(free.rv)
        op = getattr(node.op, "core_op", None) if has_dims(rv) else node.op
        if isinstance(op, ZeroSumNormalRV) and getattr(free.transform, "name", "") == "zerosum":
            sigma = node.inputs[-2]
            if has_dims(rv):
                sigma = sigma.expand_dims([dim for dim in rv.dims if dim not in sigma.dims])
                sigma = sigma.transpose(*rv.dims).values
            return cls(free, 0.0, sigma)  # the transform is an isometry
        if free.transform is not None:
            return None
        if isinstance(op, FlatRV):
            size = int(np.prod(free.shape, dtype=int))
            found = cls(free, 0.0, np.broadcast_to(free.widths, size).reshape(free.shape).copy())
            found.flat = np.arange(size)
            return found
        if not isinstance(op, NormalRV | MvNormalRV):
            return None
        (mean, spread), axis = node.inputs[-2:], -1
        if has_dims(rv):
            mean, spread, core = (
                _without_dims(rv, mean, 0),
                _without_dims(rv, spread, 1),
                node.op.core_dims[1],
            )
            axis = rv.dims.index(core[0]) - rv.ndim if core else -1
        if isinstance(op, NormalRV):
            return cls(free, mean, spread)
        return cls(free, mean, pt.linalg.cholesky(spread), axis)

    def coloured(self, coeffs: TensorVariable, *parameters: Any) -> TensorVariable:
        mean, scale, *_ = parameters
        if self.axis is None:
            return coeffs if self.is_standard else mean + scale * coeffs
        rows = pt.moveaxis(coeffs, self.axis, -1)
        return pt.moveaxis(mean + self.noise(rows, scale), -1, self.axis)

    def noise(self, rows: TensorVariable, scale: TensorVariable) -> TensorVariable:
        """A triangular `scale` times the last axis."""
        if not all(scale.broadcastable[:-2]):
            return pt.matmul(scale, rows[..., None])[..., 0]
        return along(scale.squeeze(tuple(range(scale.ndim - 2))), rows, -1, tuple(rows.shape))

    def whitened(self, value: TensorVariable, *parameters: Any) -> TensorVariable:
        mean, scale, *_ = parameters
        if self.axis is None:
            return (value - mean) / scale
        rows = pt.moveaxis(value, self.axis, -1) - mean
        rows = pt.linalg.solve_triangular(scale, rows, lower=True, b_ndim=1, check_finite=False)
        return pt.moveaxis(rows, -1, self.axis)

    def _diagonal(self, scale: TensorVariable) -> TensorVariable:
        return scale if self.axis is None else pt.diagonal(scale, 0, -2, -1)

    def log_volume(self, *parameters: Any) -> TensorVariable:
        logs = pt.log(abs(self._diagonal(parameters[1])).astype("float64"))
        return self.size * logs.mean() if self.size else pt.constant(0.0)

    def remainders(self, coeffs: TensorVariable, *parameters: Any) -> list[TensorVariable]:
        if self.flat.size:
            return self.divided_out(coeffs, *parameters)
        return [require(self._diagonal(parameters[1]) > 0)]

    def divided_out(self, coeffs: TensorVariable, *parameters: Any) -> list[TensorVariable]:
        """Minus `log_density`, with the part that reads no coefficient kept apart."""
        return [pt.sum(coeffs**2) / 2, self.size * LOG_ROOT_2PI + self.log_volume(*parameters)]

    # These two run for every draw, so they skip the graph.

    def colour(self, rows: np.ndarray, *values: np.ndarray) -> np.ndarray:
        mean, scale, *_ = values
        if self.axis is None:
            return rows if self.is_standard else mean + scale * rows
        rows = np.moveaxis(rows, self.axis, -1)
        noise = rows @ scale.T if scale.ndim == 2 else (scale @ rows[..., None])[..., 0]
        return np.moveaxis(mean + noise, -1, self.axis)

    def whiten(self, value: np.ndarray, *values: np.ndarray) -> np.ndarray:
        mean, scale, *_ = values
        if self.axis is None:
            return (value - mean) / scale
        if value.ndim == 1:
            return solve_triangular(scale, value - mean, lower=True, check_finite=False)
        return super().whiten(value, *values)

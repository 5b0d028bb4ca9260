"""`AR`, with a normal or flat start."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pymc.distributions.timeseries import AutoRegressiveRV
from pytensor.tensor import TensorVariable

from pymc_pcn.gaussians.gaussian import Free
from pymc_pcn.gaussians.normal import Normal
from pymc_pcn.gaussians.series import Series
from pymc_pcn.maps.inverses import Recursion
from pymc_pcn.markov.inverse_op import InverseOp
from pymc_pcn.tapes import roots
from pymc_pcn.tapes.algebra import Sparse
from pymc_pcn.tapes.vector import Vector


@dataclass(frozen=True)
class Lags:
    def stage(self, rhos: np.ndarray, shape: tuple[int, ...]) -> Recursion:
        order, length = rhos.shape[-1], shape[-1]
        rows = np.broadcast_to(rhos, (*shape[:-1], order)).reshape(-1, order)
        lags = rows.T[:, :, None, None] * (np.arange(length) >= order)[:, None]
        return Recursion((len(rows), length, 1), lags)

    def root(self, rhos: Vector, own: tuple[int, ...], shape: tuple[int, ...]) -> roots.Root:
        order, places = own[-1], np.arange(np.prod(shape)).reshape(*shape, 1)
        rows, lags, which = np.broadcast_arrays(
            places[..., order:, :],
            np.arange(1, order + 1),
            np.arange(rhos.size).reshape(own)[..., None, :],
        )
        rows, columns = rows.ravel(), (rows - lags).ravel()
        return roots.Recursion(Sparse(rhos[which], (places.size,) * 2, rows, columns))


class Autoregression(Series):
    @classmethod
    def read(cls, free: Free) -> Self | None:
        op = free.rv.owner.op
        if not isinstance(op, AutoRegressiveRV) or free.transform is not None:
            return None
        (rhos, sigma, first), (*batch, length) = free.rv.owner.inputs[:3], free.shape
        start = Normal.read(Free(first, (*batch, op.ar_order), None, free.widths))
        drift = rhos[..., 0, None] if op.constant_term else 0.0
        steps = Normal(Free(free.rv, (*batch, length - op.ar_order)), drift, sigma[..., None])
        lags = rhos[..., op.constant_term :][..., : op.ar_order]
        return None if start is None else cls(free, [start, steps], -1, lags)

    def coloured(self, coeffs: TensorVariable, *parameters: Any) -> TensorVariable:
        *means, first_scale, sigma, rhos = parameters
        if self.parts[0].axis is None:
            noise = self.join([first_scale, sigma]) * coeffs
        else:
            first = self.split(coeffs)[0]
            excess = self.parts[0].noise(first, first_scale) - first
            noise = self.join([1.0, sigma]) * coeffs + self.join([excess, 0.0])
        return InverseOp(Lags())(rhos, self.join(means) + noise)

    def whitened(self, value: TensorVariable, *parameters: Any) -> TensorVariable:
        return self.standardised(InverseOp(Lags(), "undo")(parameters[-1], value), parameters)

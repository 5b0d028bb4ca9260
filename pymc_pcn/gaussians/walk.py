"""`GaussianRandomWalk`, `MvGaussianRandomWalk`, and any `RandomWalk` with normal steps."""

from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.timeseries import RandomWalkRV
from pytensor.tensor import TensorVariable

from pymc_pcn.gaussians.gaussian import Free
from pymc_pcn.gaussians.normal import Normal
from pymc_pcn.gaussians.series import Series


class Walk(Series):
    """In PyMC's start and steps, time is the first axis. Here it is where the walk has it."""

    @classmethod
    def read(cls, free: Free) -> Self | None:
        node = free.rv.owner
        if not isinstance(node.op, RandomWalkRV) or free.transform is not None:
            return None
        axis, parts = len(free.shape) - node.op.ndim_supp, []
        for rv, length in zip(node.inputs[:2], (1, free.shape[axis] - 1), strict=True):
            shape = (*free.shape[:axis], length, *free.shape[axis + 1 :])
            if (part := Normal.read(Free(rv, shape, None, free.widths))) is None:
                return None
            if not part.flat.size:
                ranks = rv.ndim, rv.ndim + (part.axis is not None)
                pairs = zip(part.parameters, ranks, strict=True)
                moved = [pt.moveaxis(pt.atleast_Nd(x, n=rank), 0, axis) for x, rank in pairs]
                part.means, part.spreads = moved[:1], moved[1:]
            parts.append(part)
        return None if parts[1].flat.size else cls(free, parts, axis)

    def coloured(self, coeffs: TensorVariable, *parameters: Any) -> TensorVariable:
        """Sums of the coefficients come first where they can, which shows the sparse precision."""
        start, drift, *scales = parameters
        times = np.arange(self.shape[self.axis], dtype=float).reshape(
            -1, *[1] * (drift.ndim - self.axis - 1)
        )
        if drift.broadcastable[self.axis]:
            mean = start + times * drift
        else:
            mean = self.join([start, drift]).cumsum(self.axis)
        if self.parts[1].axis is None:
            return mean + (self.join(scales) * coeffs).cumsum(self.axis)
        if not scales[1].broadcastable[self.axis]:
            pieces = map(Normal.noise, self.parts, self.split(coeffs), scales)
            return mean + self.join(list(pieces)).cumsum(self.axis)
        sums = coeffs.cumsum(self.axis)
        first = self.split(sums)[0]
        return (
            mean
            + self.parts[0].noise(first, scales[0])
            + self.parts[1].noise(sums - first, scales[1])
        )

    def whitened(self, value: TensorVariable, *parameters: Any) -> TensorVariable:
        steps = self.join([self.split(value)[0], pt.diff(value, axis=self.axis)])
        return self.standardised(steps, parameters)

"""What random walks and autoregressions share: a start and innovations, each of them normal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pcn.gaussians.gaussian import Free, Gaussian
from pymc_pcn.gaussians.normal import Normal


class Series(Gaussian):
    """Its parameters are both parts' means, both parts' scales, and any `others`."""

    def __init__(self, free: Free, parts: Sequence[Normal], axis: int, *others: Any) -> None:
        super().__init__(free)
        self.parts, self.axis = parts, axis % len(free.shape)
        self.means = [part.means[0] for part in parts]
        self.spreads = [*(part.spreads[0] for part in parts), *others]
        places = self.split(np.arange(self.size).reshape(self.shape))[0]
        self.flat = places.ravel()[parts[0].flat]

    def split(self, x: Any) -> list:
        """The start and the rest."""
        before, length = (slice(None),) * self.axis, self.parts[0].shape[self.axis]
        return [x[(*before, slice(length))], x[(*before, slice(length, None))]]

    def join(self, pieces: Sequence[Any]) -> TensorVariable:
        pairs = zip(pieces, self.parts, strict=True)
        return pt.concatenate([pt.broadcast_to(x, part.shape) for x, part in pairs], self.axis)

    def _each(self, x: Any, parameters: Sequence) -> list[tuple]:
        return list(zip(self.parts, self.split(x), parameters[:2], parameters[2:4], strict=True))

    def standardised(self, innovations: TensorVariable, parameters: Sequence) -> TensorVariable:
        return self.join(
            [part.whitened(*own) for part, *own in self._each(innovations, parameters)]
        )

    def log_volume(self, *parameters: Any) -> TensorVariable:
        return pt.add(
            *(part.log_volume(None, parameters[2 + i]) for i, part in enumerate(self.parts))
        )

    def remainders(self, coeffs: TensorVariable, *parameters: Any) -> list[TensorVariable]:
        return [
            term for part, *own in self._each(coeffs, parameters) for term in part.remainders(*own)
        ]

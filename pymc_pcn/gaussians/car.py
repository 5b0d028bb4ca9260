"""`CAR`, whose precision is τ (D - α W)."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.multivariate import CARRV
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_pcn.gaussians.gaussian import (
    LOG_ROOT_2PI,
    MAX_DENSE_AUDIT,
    Free,
    require,
    without_batch,
)
from pymc_pcn.gaussians.markov import Markov
from pymc_pcn.markov.pencil import Pencil
from pymc_pcn.spatial.matrices import as_adjacency
from pymc_pcn.symbolic.values import evaluate, is_constant


class Car(Markov):
    left_out: float  # by PyMC, of the normalising constant

    @classmethod
    def read(cls, free: Free) -> "Car | None":
        if not isinstance(free.rv.owner.op, CARRV) or free.transform is not None:
            return None
        mean, given, alpha, tau = free.rv.owner.inputs[2:6]
        if (adjacency := fixed_adjacency(given)) is None:
            return None
        degrees = adjacency.sum(axis=0)
        if not degrees.all():
            raise ValueError(
                f"In {free.rv.name!r}, area {np.argmin(degrees)} has no neighbour in `W`, so "
                "pm.CAR has no density. Link it to its nearest area, or use pymc_pcn.Besag."
            )
        pencil = Pencil([sparse.diags_array(degrees), -adjacency])
        weights = pt.stack([1.0, alpha.squeeze()])
        found = cls(free, mean, pencil, tau.squeeze() ** -0.5, weights)
        found.left_out = found.size * (LOG_ROOT_2PI - np.log(degrees).mean() / 2)
        found.is_audited = degrees.size <= MAX_DENSE_AUDIT
        return found

    def remainders(self, coeffs: TensorVariable, *parameters: Any) -> list[TensorVariable]:
        support = require(abs(parameters[2][1]) < 1)
        return [*super().remainders(coeffs, *parameters), support + self.left_out]


def fixed_adjacency(given: Any) -> sparse.csr_array | None:
    """None if it is ``pm.Data``, which could change the pattern."""
    given = without_batch(given)
    if type(getattr(given.owner, "op", None)).__name__ == "DenseFromSparse":
        given = given.owner.inputs[0]
    if not is_constant(given):
        return None
    return as_adjacency(given.data if isinstance(given, Constant) else evaluate(given))

"""`ICAR`: a proper field about the mean of each connected part, and a soft zero sum of those means.

The first node of each part is pinned, as in `markov/null_space.py`, and its coefficient sets the
part's mean instead. All means but the largest part's are flat. That one's sets the whole sum.
"""

from functools import cache
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import ICARRV
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_pcn.gaussians.car import fixed_adjacency
from pymc_pcn.gaussians.gaussian import LOG_ROOT_2PI, MAX_DENSE_AUDIT, Free, Gaussian, require
from pymc_pcn.markov.inverse_op import InverseOp
from pymc_pcn.markov.pencil import Pencil
from pymc_pcn.spatial.matrices import laplacian
from pymc_pcn.symbolic.linear_map import times
from pymc_pcn.symbolic.values import evaluate

ONE = np.ones(1)


@cache
def _is_normalised() -> bool:
    """PyMC 6.5 leaves out -(N - 1) log σ. The posterior must be the model's, so ask it."""
    pair = 1 - np.eye(2, dtype=int)
    logps = [evaluate(pm.logp(pm.ICAR.dist(pair, sigma), np.zeros(2))) for sigma in (1.0, 2.0)]
    return not np.isclose(logps[0], logps[1])


class Icar(Gaussian):
    def __init__(self, free: Free, adjacency: sparse.csr_array, *spreads: Any) -> None:
        super().__init__(free)
        self.spreads, self.is_audited = spreads, self.size <= MAX_DENSE_AUDIT
        labels = connected_components(adjacency, directed=False)[1]
        ranks = np.argsort(-np.bincount(labels), kind="stable")
        self.labels = labels = np.argsort(ranks)[labels]
        _, self.pins, self.counts = np.unique(labels, return_index=True, return_counts=True)
        self.flat, self.widths = self.pins[1:], np.broadcast_to(free.widths, self.pins.size - 1)
        self.is_free = ~np.isin(np.arange(self.size), self.pins) * 1.0
        free_nodes = sparse.diags_array(self.is_free)
        precision = free_nodes @ laplacian(adjacency) @ free_nodes
        self.pencil = Pencil([precision + sparse.diags_array(1 - self.is_free)])
        self.averages = sparse.csr_array((1 / self.counts[labels], (labels, np.arange(self.size))))

    @classmethod
    def read(cls, free: Free) -> Self | None:
        if not isinstance(free.rv.owner.op, ICARRV) or free.transform is not None:
            return None
        given, sigma, tightness = free.rv.owner.inputs[2:]
        adjacency = fixed_adjacency(given) if len(free.shape) == 1 else None
        return None if adjacency is None else cls(free, adjacency, sigma, tightness)

    def coloured(self, coeffs: TensorVariable, *parameters: Any) -> TensorVariable:
        (sigma, tightness), y = parameters, InverseOp(self.pencil)(ONE, coeffs)
        means = times(self.averages * self.is_free, y)
        value = sigma * (times(sparse.diags_array(self.is_free), y) - means[self.labels])
        shares = (self.labels == 0) * self.size / self.counts[0]
        value += tightness * times(sparse.csr_array(shares[:, None]), y[self.pins[:1]])
        if not self.flat.size:
            return value
        own = sparse.diags_array(self.widths)
        levels = sparse.vstack([sparse.csr_array([-self.counts[1:] / self.counts[0]]) @ own, own])
        return value + times(levels, y[self.flat])[self.labels]

    def whitened(self, value: TensorVariable, *parameters: Any) -> TensorVariable:
        sigma, tightness = parameters
        levels = [
            value.mean(keepdims=True) / tightness,
            times(self.averages, value)[1:] / self.widths,
        ]
        y = ((value - value[self.pins[self.labels]]) / sigma)[self.pins].set(pt.concatenate(levels))
        return InverseOp(self.pencil, "undo")(ONE, y)

    def log_volume(self, *parameters: Any) -> TensorVariable:
        sigma, tightness = (pt.log(x.astype("float64")) for x in parameters)
        levels = np.log(self.size / self.counts[0]) + np.log(self.widths).sum() + tightness
        return (
            (self.size - self.pins.size) * sigma - self.pencil.factor(ONE).log_determinant + levels
        )

    def remainders(self, coeffs: TensorVariable, *parameters: Any) -> list[TensorVariable]:
        sigma, tightness = parameters
        at_zero = -pt.log(tightness * self.size) - _is_normalised() * (self.size - 1) * pt.log(
            sigma
        )
        constant = at_zero + (self.size - 1) * LOG_ROOT_2PI + self.log_volume(*parameters)
        if not self.flat.size:
            return [require(sigma > 0), constant]
        # At the pins this is the coefficients, but read as the rest of the field reads them.
        levels = InverseOp(self.pencil)(ONE, coeffs)[self.flat]
        return [require(sigma > 0), constant, pt.sum(levels**2) / 2]

    def loose_parts(self) -> dict[str, np.ndarray]:
        parts = range(self.pins.size if self.flat.size else 0)
        return {
            f"its part with area {self.pins[i]}": np.flatnonzero(self.labels == i) for i in parts
        }

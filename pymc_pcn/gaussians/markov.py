"""A field whose precision is a sum of sparse matrices, as the `tau` of an `MvNormal` may be."""

from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import MvNormalRV
from scipy import sparse

from pymc_pcn.compat.tensors import INVERSE
from pymc_pcn.gaussians.gaussian import (
    MAX_DENSE_AUDIT,
    Free,
    Gaussian,
    require,
    without_batch,
)
from pymc_pcn.maps.stages import MAX_DENSITY
from pymc_pcn.markov.family import Family
from pymc_pcn.markov.inverse_op import InverseOp
from pymc_pcn.markov.pencil import Pencil
from pymc_pcn.symbolic.values import evaluate, is_constant

Summands = list[tuple[Any, sparse.csr_array]]


class Markov(Gaussian):
    """The precision is ``pencil(weights) / scale²``. A change of `scale` needs no factorisation."""

    def __init__(self, free: Free, mean: Any, pencil: Family, scale: Any, weights: Any) -> None:
        super().__init__(free)
        self.pencil, self.means = pencil, [pt.as_tensor(mean)]
        self.spreads = [pt.as_tensor(value).astype("float64") for value in (scale, weights)]

    @classmethod
    def read(cls, free: Free) -> Self | None:
        node = free.rv.owner
        if not isinstance(node.op, MvNormalRV) or free.transform is not None:
            return None
        mean, inverse = node.inputs[-2], without_batch(node.inputs[-1]).owner
        if inverse is None or not isinstance(getattr(inverse.op, "core_op", None), INVERSE):
            return None
        n, tau = free.shape[-1], without_batch(inverse.inputs[0])
        if tau.ndim != 2 or not (summands := _summands(tau, n)):
            return None
        matrices = [matrix for _, matrix in summands]
        is_sparse = sum(map(abs, matrices), 0 * matrices[0]).nnz <= MAX_DENSITY * n**2
        if not is_sparse or any(abs(m - m.T).max() > 1e-12 * abs(m).max() for m in matrices):
            return None
        found = cls(free, mean, *scale_and_weights(summands))
        found.is_audited = n <= MAX_DENSE_AUDIT
        return found

    def coloured(self, coeffs: TensorVariable, *parameters: Any) -> TensorVariable:
        mean, scale, weights = parameters[:3]
        return mean + scale * InverseOp(self.pencil)(weights, coeffs)

    def whitened(self, value: TensorVariable, *parameters: Any) -> TensorVariable:
        mean, scale, weights = parameters[:3]
        return InverseOp(self.pencil, "undo")(weights, (value - mean) / scale)

    def log_volume(self, *parameters: Any) -> TensorVariable:
        log_determinant = self.pencil.log_determinant(parameters[2]) / self.pencil.size
        return self.size * (pt.log(parameters[1]) - log_determinant / 2)

    def remainders(self, coeffs: TensorVariable, *parameters: Any) -> list[TensorVariable]:
        return [require(parameters[1] > 0, parameters[1] < np.inf)]


def scale_and_weights(summands: Summands) -> tuple[Pencil, TensorVariable, TensorVariable]:
    """The fixed summands become one, and a lone weight becomes the scale."""
    merged = [(weight, matrix) for weight, matrix in summands if not is_constant(weight)]
    if fixed := [_number(weight) * matrix for weight, matrix in summands if is_constant(weight)]:
        merged.append((1.0, sum(fixed)))
    if len(merged) == 1 and not fixed and merged[0][1].trace() < 0:
        merged = [(-weight, -matrix) for weight, matrix in merged]
    weights = pt.stack([pt.as_tensor(weight).astype("float64") for weight, _ in merged])
    pencil = Pencil([matrix for _, matrix in merged])
    if len(merged) > 1:
        return pencil, pt.constant(np.float64(1)), weights
    return pencil, weights[0] ** -0.5, pt.constant(np.ones(1))


def _number(value: Any) -> float:
    return float(evaluate(value) if isinstance(value, Variable) else value)


def _summands(matrix: TensorVariable, n: int) -> Summands | None:
    """A graph of sums and multiples of fixed n×n matrices, taken apart; None for any other."""
    kind = getattr(getattr(matrix.owner, "op", None), "scalar_op", None)
    inputs = matrix.owner.inputs if kind else []
    scalars = [x.squeeze() for x in inputs if all(x.broadcastable)]
    if isinstance(kind, scalar.Add | scalar.Sub | scalar.Neg) and not scalars:
        signs = [1] * (len(inputs) - 1) + [1 if isinstance(kind, scalar.Add) else -1]
    elif isinstance(kind, scalar.Mul) and len(scalars) == len(inputs) - 1:
        signs, inputs = [pt.mul(1, *scalars)], [x for x in inputs if not all(x.broadcastable)]
    elif isinstance(kind, scalar.TrueDiv) and len(scalars) == 1 and all(inputs[1].broadcastable):
        signs, inputs = [1 / scalars[0]], inputs[:1]
    elif is_constant(matrix):
        values = matrix.data if matrix.owner is None else evaluate(matrix)
        return [(1.0, sparse.csr_array(values).astype(float))] if values.shape == (n, n) else None
    else:
        return None
    found = []
    for sign, part in zip(signs, inputs, strict=True):
        if (own := _summands(part, n)) is None:
            return None
        found += [(sign * weight, values) for weight, values in own]
    return found

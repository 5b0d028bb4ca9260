"""`MatrixNormal` and `KroneckerNormal`, by a product along each axis."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, Self

import pytensor.tensor as pt
from pymc.distributions.multivariate import KroneckerNormalRV, MatrixNormalRV
from pytensor.tensor import TensorVariable

from pymc_pcn.gaussians.gaussian import Free, Gaussian, along, require, without_batch
from pymc_pcn.gaussians.normal import is_always
from pymc_pcn.symbolic.values import shape_of


class Kronecker(Gaussian):
    """The covariance is the product of those whose lower Cholesky factors are the `spreads`."""

    def __init__(self, free: Free, mean: Any, spreads: Sequence, sizes: Sequence[int]) -> None:
        super().__init__(free)
        self.means, self.spreads = [mean], spreads
        self.axes = (*free.shape[: -free.rv.owner.op.ndim_supp], *sizes)

    @classmethod
    def read(cls, free: Free) -> Self | None:
        node = free.rv.owner
        if free.transform is not None or not isinstance(
            node.op, MatrixNormalRV | KroneckerNormalRV
        ):
            return None
        mean, *given = node.inputs[2:]
        if isinstance(node.op, MatrixNormalRV):
            return cls(free, mean, [pt.tril(without_batch(x)) for x in given], free.shape[-2:])
        sigma, *covs = given
        if not is_always(sigma, 0):
            return None
        return cls(free, mean, [*map(pt.linalg.cholesky, covs)], [shape_of(x)[0] for x in covs])

    def product(self, matrices: Sequence[TensorVariable], x: TensorVariable) -> TensorVariable:
        x = x.reshape(self.axes)
        for axis, matrix in enumerate(matrices, -len(matrices)):
            x = along(matrix, x, axis, self.axes)
        return x.reshape(self.shape)

    def coloured(self, coeffs: TensorVariable, *parameters: Any) -> TensorVariable:
        return parameters[0] + self.product(parameters[1:], coeffs)

    def whitened(self, value: TensorVariable, *parameters: Any) -> TensorVariable:
        return self.product([*map(pt.linalg.inv, parameters[1:])], value - parameters[0])

    def log_volume(self, *parameters: Any) -> TensorVariable:
        return self.size * sum(pt.log(pt.diagonal(factor)).mean() for factor in parameters[1:])

    def remainders(self, coeffs: TensorVariable, *parameters: Any) -> list[TensorVariable]:
        return [require(*(pt.diagonal(factor) > 0 for factor in parameters[1:]))]


class NoisyKronecker(Kronecker):
    """Plus σ² I. The `spreads` are the standard deviations along eigenvectors, and then those.

    The root is the symmetric one, which does not jump with their signs and order.
    """

    @classmethod
    def read(cls, free: Free) -> Self | None:
        if free.transform is not None or not isinstance(free.rv.owner.op, KroneckerNormalRV):
            return None
        mean, sigma, *covs = free.rv.owner.inputs[2:]
        values, vectors = zip(*map(pt.linalg.eigh, covs), strict=True)
        sds = pt.sqrt(reduce(lambda a, b: pt.outer(a, b).ravel(), values) + sigma**2)
        return cls(free, mean, [sds, *vectors], [shape_of(x)[0] for x in covs])

    def _stretched(
        self, x: TensorVariable, sds: TensorVariable, vectors: Sequence
    ) -> TensorVariable:
        return self.product(vectors, sds * self.product([matrix.T for matrix in vectors], x))

    def coloured(self, coeffs: TensorVariable, *parameters: Any) -> TensorVariable:
        return parameters[0] + self._stretched(coeffs, parameters[1], parameters[2:])

    def whitened(self, value: TensorVariable, *parameters: Any) -> TensorVariable:
        return self._stretched(value - parameters[0], 1 / parameters[1], parameters[2:])

    def log_volume(self, *parameters: Any) -> TensorVariable:
        return self.size * pt.log(parameters[1]).mean()

    def remainders(self, coeffs: TensorVariable, *parameters: Any) -> list[TensorVariable]:
        return [require(parameters[1] > 0)]

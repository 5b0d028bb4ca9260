"""Student's t and its kin, as a wide Gaussian of the same location and scale, corrected in Φ."""

from typing import Any, Self

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pcn.compat.tensors import logprob
from pymc_pcn.gaussians.gaussian import LOG_ROOT_2PI, Free, require
from pymc_pcn.gaussians.normal import Normal

# In units of the scale. A reference is never wider than this Gaussian, and jumps go beyond it.
WIDTH = 3.0
HEAVY = ("StudentTRV", "SkewStudentTRV", "CauchyRV")
# The place of the location among a distribution's parameters. The scale comes next.
FAMILIES = {
    "StudentTRV": 1,
    "SkewStudentTRV": 2,
    **dict.fromkeys(["CauchyRV", "LogisticRV", "GumbelRV", "SkewNormalRV"], 0),
}


class LocationScale(Normal):
    is_gaussian, bulk = False, 1 / WIDTH

    def __init__(self, free: Free, place: int) -> None:
        self._node, self._place = free.rv.owner, place
        self.is_heavy = type(self._node.op).__name__ in HEAVY
        given = list(self._node.op.dist_params(self._node))
        self._shapes = given[:place] + given[place + 2 :]
        super().__init__(free, given[place], WIDTH * given[place + 1].astype(free.rv.dtype))

    @classmethod
    def read(cls, free: Free) -> Self | None:
        place = FAMILIES.get(type(free.rv.owner.op).__name__)
        return None if place is None or free.transform is not None else cls(free, place)

    @property
    def parameters(self) -> list[TensorVariable]:
        return [*self.means, *self.spreads, *self._shapes]

    def remainders(self, coeffs: TensorVariable, *parameters: Any) -> list[TensorVariable]:
        _, scale, *shapes = parameters
        shapes[self._place : self._place] = pt.constant(0.0), pt.constant(1 / WIDTH)
        standard = logprob(self._node.op, [coeffs], *self._node.inputs[:2], *shapes)
        excess = standard.sum() + pt.sum(coeffs**2) / 2
        return [excess + self.size * LOG_ROOT_2PI, require(scale > 0)]


class JointStudent(Normal):
    """`MvStudentT`, in the same way."""

    is_gaussian, is_heavy, bulk = False, True, 1 / WIDTH

    def __init__(self, free: Free) -> None:
        self._nu, mean, scale = free.rv.owner.op.dist_params(free.rv.owner)
        super().__init__(free, mean, WIDTH * pt.linalg.cholesky(scale), -1)

    @classmethod
    def read(cls, free: Free) -> Self | None:
        is_student = type(free.rv.owner.op).__name__ == "MvStudentTRV"
        return cls(free) if is_student and free.transform is None else None

    @property
    def parameters(self) -> list[TensorVariable]:
        return [*self.means, *self.spreads, self._nu]

    def remainders(self, coeffs: TensorVariable, *parameters: Any) -> list[TensorVariable]:
        nu, n, squares = parameters[2].astype("float64"), self.shape[-1], pt.sum(coeffs**2, axis=-1)
        standard = (
            pt.gammaln((nu + n) / 2) - pt.gammaln(nu / 2) - n / 2 * pt.log(nu / (2 * WIDTH**2))
        )
        excess = standard - (nu + n) / 2 * pt.log1p(WIDTH**2 * squares / nu) + squares / 2
        return [excess.sum(), require(nu > 0), *super().remainders(coeffs, *parameters)]

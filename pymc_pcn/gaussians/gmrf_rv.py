"""The random variable behind `GMRF`."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.random.utils import normalize_size_param

from pymc_pcn.compat.tensors import logprob, support_point
from pymc_pcn.gaussians.gaussian import LOG_ROOT_2PI, Free
from pymc_pcn.gaussians.markov import Markov
from pymc_pcn.markov.family import Family, require_room
from pymc_pcn.markov.inverse_op import InverseOp
from pymc_pcn.markov.kronecker_family import KroneckerFamily
from pymc_pcn.markov.null_space import NullSpace
from pymc_pcn.spatial.edges import MeshScale


class Lattice:
    """What is fixed of a field: its shape, its constraints, and the free nodes' precision."""

    # An older pickle has none of these.
    meshes: Sequence[MeshScale] = ()
    domain: Any = None  # where the nodes are, if that is known: a mesh, a process or neighbours
    factors: Sequence["Lattice"] = ()  # of a product, one for each axis

    def __init__(
        self,
        shape: tuple[int, ...],
        null: NullSpace,
        pencil: Family,
        meshes: Sequence[MeshScale] = (),
        domain: Any = None,
    ) -> None:
        self.shape, self.null, self.pencil = shape, null, pencil
        self.meshes, self.domain = meshes, domain

    @classmethod
    def proper(cls, pencil: Family, domain: Any = None, meshes: Sequence[MeshScale] = ()) -> Self:
        """With one axis, and no constraint."""
        return cls((pencil.size,), NullSpace.none(pencil.size), pencil, meshes, domain)

    @property
    def axes(self) -> Sequence["Lattice"]:
        return self.factors or [self]

    def split(self, weights: TensorVariable) -> list[TensorVariable]:
        """Those of each axis."""
        ends = np.cumsum([0, *(axis.pencil.n_weights for axis in self.axes)])
        return [weights[start:stop] for start, stop in pairwise(ends)]

    def kron(self, other: "Lattice") -> "Lattice":
        shape, pencil = (*self.shape, *other.shape), KroneckerFamily(self.pencil, other.pencil)
        require_room(math.prod(shape), self.null.n_entries_of_kron(other.null) + pencil.n_entries)
        product = Lattice(shape, self.null.kron(other.null), pencil)
        product.factors = [*self.axes, *other.axes]
        return product

    def reordered(self, axis: int, order: np.ndarray) -> "Lattice":
        if self.factors:
            axes = [x.reordered(0, order) if k == axis else x for k, x in enumerate(self.factors)]
            return reduce(Lattice.kron, axes)
        (null, free), domain = self.null.reordered(order), self.domain
        pencil = self.pencil.reordered(free)
        return Lattice(self.shape, null, pencil, self.meshes, domain and domain.reordered(order))

    def flattened(self, field: TensorVariable) -> TensorVariable:
        return field.flatten(field.ndim - len(self.shape) + 1)

    def field(self, free: TensorVariable) -> TensorVariable:
        values = self.null.field(free)
        return values.reshape((*free.shape[:-1], *self.shape)) if len(self.shape) > 1 else values

    def variable(self, *parameters: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """From the mean, the scale and the weights."""
        rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
        size, inputs = normalize_size_param(size), [x.type() for x in parameters]
        batch = tuple(size) if isinstance(size, TensorVariable) else ()
        draw = NormalRV(dtype="float64").make_node(rng, (*batch, self.pencil.size), 0.0, 1.0)
        mean, scale, weights = inputs
        value = mean + self.field(scale * InverseOp(self.pencil)(weights, draw.outputs[1]))
        axes = ",".join(f"n{axis}" for axis in range(len(self.shape)))
        op = GMRFRV(
            inputs=[rng, size, *inputs],
            outputs=[draw.outputs[0], value.astype(mean.dtype)],
            extended_signature=f"[rng],[size],({axes}),(),(k)->[rng],({axes})",
        )
        op.lattice = self
        return op(rng, size, *parameters)


class GMRFRV(SymbolicRandomVariable):
    name = "GMRF"
    _print_name = ("GMRF", "\\operatorname{GMRF}")
    lattice: Lattice

    def rv_op(self, *parameters: Any, **keywords: Any) -> TensorVariable:
        return self.lattice.variable(*parameters, **keywords)


@support_point.register(GMRFRV)
def _mean(op: GMRFRV, rv: TensorVariable, rng: Any, size: Any, *parameters: Any) -> TensorVariable:
    return pt.full_like(rv, parameters[0])


@logprob.register(GMRFRV)
def _log_density(op: GMRFRV, values: Sequence, *inputs: Any, **_: Any) -> TensorVariable:
    """With constraints, on the subspace where they hold."""
    (mean, scale, weights), null, pencil = inputs[2:], op.lattice.null, op.lattice.pencil
    shift = op.lattice.flattened(values[0] - mean).astype("float64")
    free, n = null.free(shift) / scale, pencil.size
    squares = pt.sum(free * pencil.product(weights, free), axis=-1)
    log_determinant = pencil.log_determinant(weights)
    value = (log_determinant - squares) / 2 - n * (pt.log(scale) + LOG_ROOT_2PI) - null.log_volume
    is_valid = ~pt.isnan(value)
    if not null.is_trivial:
        sizes = abs(op.lattice.flattened(values[0])).max(axis=-1) + abs(shift).max(axis=-1)
        tolerance = np.sqrt(np.finfo(mean.dtype).eps) * sizes
        is_valid &= abs(null.orthogonal.removed(shift)).max(axis=-1) <= tolerance
    return pt.switch(is_valid, value, -np.inf)


class Pinned(Transform):
    """A constrained field as the values at its free nodes, once shifted to zero at the pins."""

    name = "pinned"

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.ndim_supp = lattice, len(lattice.shape)

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self.lattice.null.free(self.lattice.flattened(value - inputs[2])).astype(value.dtype)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return (inputs[2] + self.lattice.field(value)).astype(value.dtype)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.full(tuple(value.shape)[:-1], self.lattice.null.log_volume)


class Gmrf(Markov):
    @classmethod
    def read(cls, free: Free) -> Self | None:
        op = free.rv.owner.op
        if not isinstance(op, GMRFRV):
            return None
        (mean, scale, weights), is_pinned = (
            free.rv.owner.inputs[2:],
            isinstance(free.transform, Pinned),
        )
        if not (is_pinned or (free.transform is None and op.lattice.null.is_trivial)):
            return None
        return cls(free, 0.0 if is_pinned else mean, op.lattice.pencil, scale, weights)

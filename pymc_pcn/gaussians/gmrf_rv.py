"""The random variable behind `GMRF`."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.random.utils import normalize_size_param
from scipy import sparse

from pymc_pcn.compat.tensors import logprob, support_point
from pymc_pcn.gaussians.gaussian import LOG_ROOT_2PI, Free
from pymc_pcn.gaussians.markov import Markov
from pymc_pcn.markov.inverse_op import InverseOp
from pymc_pcn.markov.null_space import NullSpace
from pymc_pcn.markov.pencil import LogDeterminant, Pencil
from pymc_pcn.spatial.edges import MeshScale
from pymc_pcn.symbolic.linear_map import times


class Lattice:
    """What is fixed of a field: its shape, its constraints, and the free nodes' precision."""

    meshes: Sequence[MeshScale] = ()  # an older pickle has none

    def __init__(
        self,
        shape: tuple[int, ...],
        null: NullSpace,
        pencil: Pencil,
        meshes: Sequence[MeshScale] = (),
    ) -> None:
        self.shape, self.null, self.pencil, self.meshes = shape, null, pencil, meshes

    def reordered(self, axis: int, order: np.ndarray) -> "Lattice":
        nodes = np.arange(np.prod(self.shape)).reshape(self.shape).take(order, axis)
        null, free = self.null.reordered(nodes.ravel())
        return Lattice(self.shape, null, self.pencil.reordered(free), self.meshes)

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
    free, n, count = null.free(shift) / scale, pencil.size, len(pencil.matrices)
    products = times(sparse.vstack(pencil.matrices), free).reshape((*free.shape[:-1], count, n))
    squares = pt.sum(products * free[..., None, :], axis=-1) @ weights
    if count > 1:
        log_determinant = LogDeterminant(pencil)(weights)
    else:
        log_determinant = pencil.log_determinant(np.ones(1)) + n * pt.log(weights[0])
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

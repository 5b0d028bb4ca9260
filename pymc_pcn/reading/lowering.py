"""From a PyTensor graph to a tape. An operation that the interpreter lacks is left to Python."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import ExtractDiag, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape, Shape_i

from pymc_pcn.compat.tensors import CHOLESKY, stored_value
from pymc_pcn.maps import stages
from pymc_pcn.maps.inverses import Cumulative
from pymc_pcn.markov.inverse_op import InverseOp
from pymc_pcn.markov.pencil import LogDeterminant
from pymc_pcn.reading.affine import rules
from pymc_pcn.symbolic.foreign import by_python, by_transform
from pymc_pcn.symbolic.operations import operation
from pymc_pcn.symbolic.rewrites import rewrite
from pymc_pcn.symbolic.scalar_ops import elementwise
from pymc_pcn.symbolic.traversal import nodes_of
from pymc_pcn.symbolic.values import inline
from pymc_pcn.tapes import algebra, vector
from pymc_pcn.tapes.algebra import Dense, Sparse
from pymc_pcn.tapes.roots import Recursion
from pymc_pcn.tapes.vector import Untapeable, Vector, binary, constant, scatter, unary

Given = Mapping[Variable, tuple[Vector, np.ndarray]]


def lower(outputs: Sequence[Variable], given: Given) -> list[Vector]:
    """Each input is `given` with a sample of its values, which fixes shapes. Data are constant."""
    outputs = rewrite(outputs, inline)
    vectors = {variable: x for variable, (x, _) in given.items()}
    samples: dict[Variable, Any] = {variable: sample for variable, (_, sample) in given.items()}

    def sample_of(variable: Variable) -> Any:
        if isinstance(variable, Constant | SharedVariable):
            return variable.data if isinstance(variable, Constant) else stored_value(variable)
        return samples[variable]

    for node in nodes_of(outputs):
        values = [sample_of(variable) for variable in node.inputs]
        try:
            with np.errstate(all="ignore"):
                results = operation(node)(*values)
        except (ValueError, ArithmeticError) as error:
            raise Untapeable(f"{node.op} failed at the start") from error
        samples |= zip(node.outputs, results if node.nout > 1 else [results], strict=True)
        args = [vectors.get(variable) for variable in node.inputs]
        if any(args) and not isinstance(node.op, Shape | Shape_i):
            for output in node.outputs:
                own = _Node(node, args, values, np.shape(samples[output]))
                found = own.lowered() if node.nout == 1 else None
                vectors[output] = found or by_python(output, args, values, samples[output])
    return [vectors.get(output) or constant(sample_of(output)) for output in outputs]


def _numbered(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


class _Node:
    """`args` has None where an input is constant."""

    def __init__(self, node: Apply, args: list, values: list, shape: tuple[int, ...]) -> None:
        self.node, self.args, self.values, self.shape = node, args, values, shape
        self.op, self.size = getattr(node.op, "core_op", node.op), math.prod(shape)

    def arg(self, position: int) -> Vector:
        return self.args[position] or constant(self.values[position])

    @property
    def every_arg(self) -> list[Vector]:
        return [self.arg(position) for position in range(len(self.args))]

    def lowered(self) -> Vector | None:
        op = self.op
        if not self.size:  # unless a mask or an index that varies has made it so
            varying = [x for x, arg in zip(self.node.inputs, self.args, strict=True) if arg]
            is_smooth = all("float" in x.dtype for x in (*varying, *self.node.outputs))
            return (
                vector.zeros(0)
                if is_smooth or not all(x.size for x in filter(None, self.args))
                else None
            )
        if isinstance(op, Elemwise):
            return self._elementwise()
        if isinstance(op, CheckAndRaise):
            holds = reduce(Vector.__mul__, self.every_arg[1:])
            return self.arg(0) + binary("drop", holds, np.nan)
        if isinstance(op, ScalarFromTensor | TensorFromScalar | MakeVector):
            return vector.joined(self.every_arg)
        if isinstance(op, InverseOp) and op.method == "apply":
            return op.system.root(self.arg(0), np.shape(self.values[0]), self.shape).field(
                self.arg(1)
            )
        if isinstance(op, LogDeterminant) and not (op.is_gradient or self.shape):
            return op.pencil.root(self.arg(0), (), (op.pencil.size,)).log_determinant * 2
        if isinstance(op, Dot):
            return self._product()
        if op is not self.node.op:
            return self._by_factor()
        if isinstance(op, CAReduce) or type(op).__name__ in ("Softmax", "LogSoftmax"):
            return self._reduction()
        return self._rearranged()

    def _broadcast(self, position: int) -> Vector:
        x, own = self.arg(position), np.shape(self.values[position])
        return x if x.size in (1, self.size) else x[np.broadcast_to(_numbered(own), self.shape)]

    def _elementwise(self) -> Vector | None:
        found = elementwise(self.node, [self._broadcast(i) for i in range(len(self.args))])
        return found and vector.spread(found, self.size)

    def _reduction(self) -> Vector | None:
        x, own, kind = self.arg(0), np.shape(self.values[0]), getattr(self.op, "scalar_op", None)
        axes = range(len(own)) if self.op.axis is None else np.atleast_1d(self.op.axis) % len(own)
        kept = _numbered([1 if axis in axes else length for axis, length in enumerate(own)])
        groups = np.broadcast_to(kept, own).ravel()

        def summed(values: Vector) -> Vector:
            return scatter(kept.size, [(values, groups)])

        def peak(values: Vector) -> Vector:
            return vector.node("peak", [values], kept.size, groups)

        if kind is None:
            shifted = x - peak(x)[groups]
            logs = shifted - unary("log", summed(unary("exp", shifted)))[groups]
            return unary("exp", logs) if type(self.op).__name__ == "Softmax" else logs
        ways: dict[Any, Callable[[], Vector]] = {
            scalar.add: lambda: summed(x),
            scalar.maximum: lambda: peak(x),
            scalar.minimum: lambda: -peak(-x),
            scalar.and_: lambda: binary("equal", summed(binary("equal", x, 0)), 0),
            scalar.or_: lambda: binary("less", 0, summed(1 - binary("equal", x, 0))),
        }
        return next((way() for op, way in ways.items() if type(op) is type(kind)), None)

    def _product(self) -> Vector:
        left, right = (np.shape(value) for value in self.values)
        left, right = left if left[1:] else (1, *left), right if right[1:] else (*right, 1)
        if math.prod(left[:-2]) == math.prod(right[:-2]) == 1:
            return (self._matrix(0, left[-2:]) @ self._matrix(1, right[-2:])).by_rows()
        places = _numbered(left)[..., None], _numbered(right)[..., None, :, :]
        outputs = _numbered((*self.shape[: max(len(left), len(right)) - 2], left[-2], 1, right[-1]))
        triples = [x.ravel() for x in np.broadcast_arrays(outputs, *places)]
        return vector.contract(self.arg(0), self.arg(1), triples, self.size)

    def _matrix(self, position: int, shape: Any) -> Any:
        x = self.arg(position)
        does_move = self.arg(1 - position).data is None
        if (
            x.data is not None
            and does_move
            and np.count_nonzero(x.data) <= stages.MAX_DENSITY * x.size
        ):
            return Sparse.of(x.data.reshape(shape))
        return Dense(x, shape)

    def _by_factor(self) -> Vector | None:
        """One matrix, and for a solve any number of right-hand sides."""
        op, n = self.op, np.shape(self.values[0])[-1:]
        if not n or self.arg(0).size != n[0] ** 2:
            return None
        matrix = Dense(self.arg(0), n * 2)
        if isinstance(op, CHOLESKY):
            return algebra.cholesky(matrix).values if op.lower else None
        if type(op).__name__ != "SolveTriangular" or op.unit_diagonal:
            return None
        places = np.moveaxis(_numbered(self.shape), -op.b_ndim, 0)
        right = Dense(self.arg(1)[places], (n[0], self.size // n[0]))
        solved = algebra.solve(matrix if op.lower else matrix.T, right, not op.lower)
        return solved.values[np.argsort(places.ravel())]

    def _rearranged(self) -> Vector | None:
        node, values = self.node, [np.asarray(x) if np.isscalar(x) else x for x in self.values]
        if isinstance(self.op, ExtractDiag):
            return self.arg(0)[operation(node)(_numbered(values[0].shape))]
        varying = [x for x, arg in zip(node.inputs, self.args, strict=True) if arg]
        rule = rules.structure_of(node, varying, varying)
        if rule is None or any(x for i, x in enumerate(self.args) if i not in rule.summands):
            return None
        if isinstance(self.op, Join):
            places = [self.arg(i) for i in rule.summands]
            ends = np.cumsum([0, *(x.size for x in places)])
            marks = [
                start + _numbered(values[i].shape)
                for start, i in zip(ends, rule.summands, strict=False)
            ]
            return vector.joined(places)[operation(node)(*values[: rule.summands[0]], *marks)]
        found = vector.zeros(self.size)
        for position in rule.summands:
            own = rule.stages(node, position, values, self.shape)
            found = found + reduce(_staged, own, self.arg(position))
        return found


def _staged(x: Vector, stage: Any) -> Vector:
    if isinstance(stage, stages.Gather):
        return x[stage.index]
    if isinstance(stage, stages.Scale):
        return x * stage.factors
    if isinstance(stage, stages.Sparse):
        return algebra.times(Sparse.of(stage.matrix), x)
    if isinstance(stage, stages.Product):
        matrix = Dense(constant(stage.matrix), stage.matrix.shape)
        return (Dense(x, (x.size // len(stage.matrix), len(stage.matrix))) @ matrix).values
    if isinstance(stage, Cumulative):
        places = _numbered(stage.shape)
        later, earlier = places[:, 1:].ravel(), places[:, :-1].ravel()
        return Recursion(
            Sparse(constant(np.ones(later.size)), (x.size,) * 2, later, earlier)
        ).field(x)
    return by_transform(stage, x)

"""Operations that a tape hands over to Python, with their gradients."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_pcn.compat.tensors import INDEXING
from pymc_pcn.symbolic.interpret import interpreted
from pymc_pcn.symbolic.traversal import nodes_of
from pymc_pcn.tapes.vector import Untapeable, Vector, foreign

DIFFERENCE_STEP = 1e-6


class _Graph:
    """A graph as a function of flat arrays. It gives NaN where it has no value."""

    def __init__(
        self, inputs: list[Variable], shapes: list, output: Variable, shape: tuple
    ) -> None:
        self._inputs, self._shapes, self._output, self._shape = inputs, shapes, output, shape
        self._function: Callable | None = None
        self._pull_backs: dict[int, Any] = {}
        self.is_gradient = False

    def _compiled(self) -> Callable:
        if not any(hasattr(node.op, "inner_outputs") for node in nodes_of([self._output])):
            return interpreted(self._inputs, [self._output])
        with warnings.catch_warnings(action="ignore"), pytensor.config.change_flags(cxx=""):
            return pytensor.function(
                self._inputs, [self._output], "NUMBA", on_unused_input="ignore"
            )

    def __call__(self, *arrays: np.ndarray) -> Any:
        self._function = self._function or self._compiled()
        triples = zip(arrays, self._shapes, self._inputs, strict=True)
        try:
            [found] = self._function(*(x.reshape(shape).astype(v.dtype) for x, shape, v in triples))
        except (ValueError, ArithmeticError, IndexError):
            return np.nan
        return np.ravel(found)

    def pull_back(self, args: Sequence[Vector], cotangent: Vector, place: int) -> Vector | None:
        """Any force keeps a path exact, so second derivatives are left out."""
        if self.is_gradient or not all(
            "float" in x.dtype for x in (self._inputs[place], self._output)
        ):
            return None
        if place not in self._pull_backs:
            self._pull_backs[place] = self._gradient(place)
        return foreign(self._pull_backs[place], [*args, cotangent], args[place].size)

    def _gradient(self, place: int) -> Any:
        weights = self._output.type("cotangent")
        try:
            known = {self._output: weights}
            found = pt.grad(
                None, self._inputs[place], known_grads=known, disconnected_inputs="ignore"
            )
        except (NotImplementedError, NullTypeGradError):
            return _Differences(self, place)
        graph = _Graph([*self._inputs, weights], [*self._shapes, self._shape], found, ())
        graph.is_gradient = True
        return graph


class _Differences:
    """The gradient in an argument that has none, such as a Bessel function's order."""

    def __init__(self, function: _Graph, place: int) -> None:
        self._function, self._place = function, place

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        *args, cotangent = arrays
        x, level, slopes = args[self._place], self._function(*args), []
        for index in range(x.size):
            args[self._place] = x + DIFFERENCE_STEP * (np.arange(x.size) == index)
            slopes.append(np.sum((self._function(*args) - level) * cotangent) / DIFFERENCE_STEP)
        return np.array(slopes)

    def pull_back(self, *_: Any) -> None:
        return None


def by_python(output: Variable, args: Sequence[Vector | None], values: list, sample: Any) -> Vector:
    """One output of a node, whose inputs are constant where `args` has None."""
    node, varying = output.owner, [i for i, arg in enumerate(args) if arg]
    if not _has_fixed_shape(output, [node.inputs[i] for i in varying]):
        raise Untapeable(f"the shape that {node.op} gives may change")
    inputs = [
        x.type(f"input {i}") if i in varying else x.type.make_constant(values[i])
        for i, x in enumerate(node.inputs)
    ]
    clone = node.clone_with_new_inputs(inputs, strict=False).outputs[output.index]
    shapes = [np.shape(values[i]) for i in varying]
    graph = _Graph([inputs[i] for i in varying], shapes, clone, np.shape(sample))
    return foreign(graph, [*filter(None, args)], np.size(sample))


def _has_fixed_shape(output: Variable, varying: list[Variable]) -> bool:
    node = output.owner
    if not all(
        isinstance(x.type, pt.TensorType | pytensor.scalar.ScalarType) for x in (output, *varying)
    ):
        return False
    if any("complex" in x.dtype for x in (output, *varying)):
        return False
    if isinstance(node.op, INDEXING):
        is_slicing = type(node.op) is INDEXING[0] and output.ndim == node.inputs[0].ndim
        return not is_slicing and all(x.dtype != "bool" for x in node.inputs[1:])
    is_smooth = all("float" in x.dtype for x in (output, *varying))
    return isinstance(node.op, Elemwise) or (is_smooth and type(node.op).__name__ != "ARange")


class _Transform:
    """A fast transform or its transpose, of any number of rows."""

    def __init__(self, stage: Any, is_transposed: bool = False) -> None:
        sizes: tuple[int, int] = stage.transform.n_modes, math.prod(stage.transform.shape)
        self._stage, self._is_transposed = stage, is_transposed
        self._n_in, self._n_out = sizes[::-1] if is_transposed else sizes

    def __call__(self, x: np.ndarray) -> np.ndarray:
        run = self._stage.adjoint if self._is_transposed else self._stage.apply
        return run(x.reshape(-1, self._n_in)).ravel()

    def act(self, rows: Vector, is_transposed: bool) -> Vector:
        own = _Transform(self._stage, not self._is_transposed) if is_transposed else self
        return foreign(own, [rows], rows.size // own._n_in * own._n_out)

    def pull_back(self, args: Sequence[Vector], cotangent: Vector, place: int) -> Vector:
        return self.act(cotangent, True)


def by_transform(stage: Any, x: Vector) -> Vector:
    return _Transform(stage).act(x, False)

"""The interface of a Gaussian variable of the block."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from pymc_pcn.symbolic.evaluator import Evaluator

LOG_ROOT_2PI = np.log(2 * np.pi) / 2
MAX_DENSE_AUDIT = 500  # nodes, past which a log-density that forms dense matrices is not evaluated


class Free(NamedTuple):
    """A random variable as a step sees it."""

    rv: Variable
    shape: tuple[int, ...]  # of its value, after any transform
    transform: Any = None
    widths: np.ndarray | float = 1.0  # the standard deviations that stand in for flat priors


class Gaussian(ABC):
    """A value that is affine in standard normal coefficients of the same shape.

    The methods build graphs, and take `parameters` last. Where the prior is flat, a wide Gaussian
    stands in for it, and `remainders` takes that out again.
    """

    means: Sequence[TensorVariable] = ()
    spreads: Sequence[TensorVariable] = ()  # the parameters that multiply the coefficients
    flat = np.empty(0, int)  # the coefficients with a flat prior
    bulk: np.ndarray | float = 1.0  # the size of the coefficients in a draw of the model's prior
    is_gaussian = True  # false for Student's t and its kin, which not every step takes
    is_heavy: np.ndarray | bool = False  # whether the prior's tails fall only like a power
    keeps_prior = False  # whether the model's own prior term stays in Φ
    is_standard = False
    is_audited = True

    def __init__(self, free: Free) -> None:
        self.shape, self.size = free.shape, int(np.prod(free.shape, dtype=int))
        self._evaluators: dict[str, Evaluator] = {}

    @classmethod
    @abstractmethod
    def read(cls, free: Free) -> Self | None:
        """None if the variable is not of this kind."""

    @property
    def parameters(self) -> list[TensorVariable]:
        return [*self.means, *self.spreads]

    @abstractmethod
    def coloured(self, coeffs: TensorVariable, *parameters: Any) -> TensorVariable:
        """The value."""

    @abstractmethod
    def whitened(self, value: TensorVariable, *parameters: Any) -> TensorVariable:
        """The coefficients."""

    @abstractmethod
    def log_volume(self, *parameters: Any) -> TensorVariable:
        """The log-determinant of `coloured`."""

    @abstractmethod
    def remainders(self, coeffs: TensorVariable, *parameters: Any) -> list[TensorVariable]:
        """Terms that add up to the model's log-density less `log_density`."""

    def remainder(self, coeffs: TensorVariable, *parameters: Any) -> TensorVariable:
        return pt.add(0.0, *self.remainders(coeffs, *parameters))

    def log_density(self, coeffs: TensorVariable, *parameters: Any) -> TensorVariable:
        """Of the value that `coeffs` give, if they are standard normal."""
        squares = pt.sum(coeffs.astype("float64") ** 2)
        return -squares / 2 - self.size * LOG_ROOT_2PI - self.log_volume(*parameters)

    def loose_parts(self) -> dict[str, np.ndarray]:
        """For each part of the field that must have data, the coefficients that only shift it."""
        return {}

    def evaluate(self, method: Callable[..., Any], x: np.ndarray, *values: np.ndarray) -> Any:
        """One of the methods, on arrays."""
        names = [f"input {index}" for index in range(1 + len(values))]
        if method.__name__ not in self._evaluators:
            kinds = [pt.TensorType("float64", self.shape), *(v.type for v in self.parameters)]
            inputs = [kind(name) for kind, name in zip(kinds, names, strict=True)]
            self._evaluators[method.__name__] = Evaluator([method(*inputs)])
        evaluator = self._evaluators[method.__name__]
        return evaluator.read(
            evaluator(dict(zip(names, [x, *values], strict=True))), *evaluator.outputs
        )

    def colour(self, rows: np.ndarray, *values: np.ndarray) -> np.ndarray:
        """Values from a batch of coefficients."""
        return np.array([self.evaluate(self.coloured, row, *values) for row in rows])

    def whiten(self, value: np.ndarray, *values: np.ndarray) -> np.ndarray:
        return self.evaluate(self.whitened, value, *values)


def require(*conditions: TensorVariable) -> TensorVariable:
    """A log-density of zero where all hold, and of -inf elsewhere."""
    return pt.switch(pt.all([pt.all(condition) for condition in conditions]), 0.0, -np.inf)


def without_batch(variable: Any) -> Any:
    """A random variable gives its parameters leading axes of length one."""
    while isinstance(op := getattr(variable.owner, "op", None), DimShuffle):
        if not op.is_left_expand_dims:
            break
        variable = variable.owner.inputs[0]
    return variable


def along(matrix: TensorVariable, x: TensorVariable, axis: int, shape: Sequence[int]) -> Any:
    """Multiply by a square matrix along one axis, in a form that the cut follows."""
    rows, moved = pt.moveaxis(x, axis, -1), list(shape)
    moved.append(moved.pop(axis))
    if rows.ndim > 2:
        return pt.moveaxis(pt.dot(rows.reshape((-1, moved[-1])), matrix.T).reshape(moved), -1, axis)
    return pt.dot(matrix, rows) if rows.ndim == 1 else pt.moveaxis(pt.dot(rows, matrix.T), -1, axis)

"""Calling a user's NumPy function, and checking what it returns."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pymc_pcn.inputs.checks import unmasked
from pymc_pcn.numerics.pools import Pool

Failures = tuple[type[Exception], ...]
Shape = tuple[int, ...]
Arrays = Sequence[np.ndarray]


@dataclass
class Failed:
    """In place of a result. There is no cause if the inputs were not finite."""

    cause: str | None = None


def _attempt(fn: Callable[..., Any], recoverable: Failures, inputs: Arrays) -> Any:
    if not all(np.isfinite(value).all() for value in inputs):
        return Failed()
    try:
        return unmasked(fn(*(np.array(value) for value in inputs)))
    except recoverable as error:
        return Failed(f"raised {error!r}")


def _attempt_and_copy(fn: Callable[..., Any], recoverable: Failures, inputs: Arrays) -> Any:
    """The function may reuse its buffer before a whole batch has been read."""
    return deepcopy(_attempt(fn, recoverable, inputs))


class UserFunction:
    """It gets copies of its inputs, and a failure gives NaN."""

    def __init__(self, fn: Callable[..., Any], recoverable: Failures, role: str = "") -> None:
        self.fn, self.recoverable = fn, recoverable
        self.name = role + getattr(fn, "__name__", type(fn).__name__)
        self.last_failure: str | None = None

    def __str__(self) -> str:
        return f"black_box({self.name})"

    def call(self, inputs: Arrays) -> Any:
        return _attempt(self.fn, self.recoverable, inputs)

    def call_all(self, rows: Sequence[Arrays], pool: Pool | None) -> list:
        attempt = partial(_attempt_and_copy, self.fn, self.recoverable)
        return pool.map(attempt, rows) if pool else [attempt(inputs) for inputs in rows]

    def parts(self, result: Any, count: int | None, what: str, remedy: str) -> Sequence:
        """Its `count` items, or with a count of None, the result itself as the only one."""
        is_nan = isinstance(result, float | np.floating) and np.isnan(result)
        if count is None or isinstance(result, Failed) or is_nan:
            return [result] * (count or 1)
        if not isinstance(result, tuple | list) or len(result) != count:
            raise ValueError(f"{self} did not return a tuple of {count} {what}. {remedy}")
        return result

    def checked(self, result: Any, shape: Shape, dtype: str, remedy: str) -> np.ndarray:
        if isinstance(result, Failed):
            self.last_failure = result.cause or self.last_failure
            return np.full(shape, np.nan, dtype)
        try:
            is_real = result is not None and not np.iscomplexobj(result)
            output = np.array(result if is_real else 0, dtype=dtype, order="C")
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{self} returned a {type(result).__name__}, where one array of shape {shape} was "
                f"expected. {remedy}"
            ) from error
        if not is_real:
            what = "None" if result is None else "complex numbers"
            raise TypeError(f"{self} returned {what}. Return a real array of shape {shape}.")
        if output.shape != shape:
            if output.size == 1 and np.isnan(output).all():
                output = np.full(shape, np.nan, dtype)
            else:
                raise ValueError(
                    f"{self} returned shape {output.shape}, where {shape} was expected. {remedy}"
                )
        if np.isnan(output).any():
            self.last_failure = "returned NaN"
        return output

    def checked_matrix(self, result: Any, rows: Shape, columns: Shape, remedy: str) -> np.ndarray:
        """A Jacobian, with or without the axes of its output and its argument."""
        flat = math.prod(rows), math.prod(columns)
        if isinstance(result, LinearOperator):
            result = result.rmatmat(np.eye(result.shape[0])).T
        result = result.toarray() if sparse.issparse(result) else result
        shape = flat if np.shape(result) == flat else (*rows, *columns)
        return self.checked(result, shape, "float64", remedy).reshape(flat)

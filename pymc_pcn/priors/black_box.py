"""NumPy forward models as part of a PyTensor graph."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from pymc_pcn.bases.numpy_op import call_from_numba
from pymc_pcn.compat.tensors import DifferentiableOp

Failures = tuple[type[Exception], ...]
NUMERICAL_FAILURES: Failures = (np.linalg.LinAlgError, ArithmeticError)


class Callback(DifferentiableOp):
    """Calls a user's function on copies of its inputs; a failure gives NaN."""

    def __init__(self, fn: Callable[..., Any], recoverable: Failures) -> None:
        self.fn, self.recoverable = fn, recoverable
        self.name = getattr(fn, "__name__", type(fn).__name__)
        self.last_failure: str | None = None

    def __str__(self) -> str:
        return f"black_box({self.name})"

    def call(self, inputs: Sequence[np.ndarray]) -> Any:
        """The function's result, or NotImplemented if it failed."""
        if not all(np.isfinite(value).all() for value in inputs):
            return NotImplemented
        try:
            return self.fn(*(np.array(value) for value in inputs))
        except self.recoverable as error:
            self.last_failure = f"raised {error!r}"
            return NotImplemented

    def checked(self, result: Any, shape: tuple[int, ...], dtype: str, remedy: str) -> np.ndarray:
        if result is NotImplemented:
            return np.full(shape, np.nan, dtype)
        if result is None or np.iscomplexobj(result):
            what = "None" if result is None else "complex numbers"
            raise TypeError(f"{self} returned {what}. Return a real array of shape {shape}.")
        output = np.array(result, dtype=dtype, order="C")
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


class BlackBox(Callback):
    is_solver = True

    def __init__(
        self,
        fn: Callable[..., Any],
        shape: tuple[int, ...],
        vjp: Callable[..., Any] | None,
        recoverable: Failures,
    ) -> None:
        super().__init__(fn, recoverable)
        self.shape = shape
        self.adjoint = None if vjp is None else Adjoint(vjp, recoverable)

    def make_node(self, *inputs: Any) -> Apply:
        output = pt.tensor(dtype=pytensor.config.floatX, shape=self.shape)
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], [output])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        remedy = "Correct the function, or the `shape` given to black_box."
        outputs[0][0] = self.checked(self.call(inputs), self.shape, node.outputs[0].dtype, remedy)

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list:
        if self.adjoint is None:
            return [
                grad_not_implemented(self, position, value, "black_box was given no `vjp`.")
                for position, value in enumerate(inputs)
            ]
        return self.adjoint(*inputs, cotangents[0], return_list=True)


class Adjoint(Callback):
    def make_node(self, *inputs: TensorVariable) -> Apply:
        outputs = [
            pt.tensor(dtype=np.result_type(value.dtype, np.float32).name, shape=value.type.shape)
            for value in inputs[:-1]
        ]
        return Apply(self, list(inputs), outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list) -> None:
        results = self.call(inputs)
        if results is NotImplemented or len(outputs) == 1:
            results = [results] * len(outputs)
        remedy = "A `vjp` returns one gradient for each argument, with that argument's shape."
        if not isinstance(results, tuple | list) or len(results) != len(outputs):
            raise ValueError(f"{self} did not return {len(outputs)} gradients. {remedy}")
        for position, result in enumerate(results):
            shape, dtype = np.shape(inputs[position]), node.outputs[position].dtype
            outputs[position][0] = self.checked(result, shape, dtype, remedy)


call_from_numba(Callback)


def black_box(
    fn: Callable[..., Any],
    shape: int | Sequence[int],
    *,
    vjp: Callable[..., Any] | None = None,
    recoverable: type[Exception] | Sequence[type[Exception]] = NUMERICAL_FAILURES,
) -> Callable[..., TensorVariable]:
    """Wrap a NumPy forward model, so that ``black_box(solve, shape=500)(f)`` is a tensor.

    Parameters
    ----------
    fn : callable
        Takes one array for each tensor that the result is called with, and returns one array.
        The same arguments must give the same result. It may overwrite its arguments and reuse
        its output buffer.
    shape : int or tuple of int
        The shape of what ``fn`` returns; ``()`` for a log-likelihood.
    vjp : callable, optional
        The vector–Jacobian product ``vjp(*arguments, cotangent)``: the gradient of
        ``sum(cotangent * fn(*arguments))`` in the argument, or a tuple with one for each
        argument. Gradient samplers need it, or else their keyword ``finite_differences``.
    recoverable : exception class or tuple of them
        Exceptions that mean "no solution here". Like a result with NaN, they reject the proposal
        and are counted in ``n_failed``. Any other exception stops the run. The default is
        ``LinAlgError`` and ``ArithmeticError``, which includes ``FloatingPointError``.
    """
    if not callable(fn) or not (vjp is None or callable(vjp)):
        raise TypeError("black_box takes functions as `fn` and `vjp`: pass them uncalled.")
    try:
        axes = tuple(operator.index(length) for length in np.atleast_1d(shape))
    except TypeError:
        axes = (0,)
    if any(length < 1 for length in axes):
        raise ValueError(f"`shape` is {shape!r}. Give positive integers, or () for a scalar.")
    failures = tuple(recoverable) if isinstance(recoverable, Sequence) else (recoverable,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in failures):
        raise TypeError(f"`recoverable` is {recoverable!r}. Give a tuple of exception classes.")
    return BlackBox(fn, axes, vjp, failures)

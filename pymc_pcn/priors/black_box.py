"""NumPy forward models as part of a PyTensor graph."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from pymc_pcn.compat.tensors import DifferentiableOp
from pymc_pcn.numerics.pools import Pool
from pymc_pcn.priors.user_function import Arrays, Failures, Shape, UserFunction
from pymc_pcn.symbolic.numpy_op import call_from_numba

NUMERICAL_FAILURES: Failures = (np.linalg.LinAlgError, ArithmeticError)


class BlackBox(DifferentiableOp):
    """`reading/potential/solvers.py` reads the attributes and methods that are not PyTensor's."""

    is_solver = True
    adjoint: "Adjoint | None" = None
    coarse: UserFunction | None = None
    jacobian: UserFunction | None = None
    pool: Pool | None = None
    is_delayed = False  # whether a cheap model screens the proposals

    def __init__(self, function: UserFunction, shapes: list[Shape], has_several: bool) -> None:
        self.function, self.shapes = function, shapes
        self._count = len(shapes) if has_several else None

    def __str__(self) -> str:
        return str(self.function)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "fn" in state:  # as the first release pickled it
            self.function, self.shapes, self._count = _user_function(state), [state["shape"]], None

    def __call__(self, *inputs: Any, **keywords: Any) -> Any:
        return super().__call__(*inputs, **{"return_list": bool(self._count)} | keywords)

    @property
    def last_failure(self) -> str | None:
        return self.function.last_failure

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype=pytensor.config.floatX, shape=shape) for shape in self.shapes]
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Arrays, outputs: list) -> None:
        arrays = self._arrays(self.function, self.function.call(inputs), node)
        for cell, array in zip(outputs, arrays, strict=True):
            cell[0] = array

    def solve_all(self, node: Apply, rows: Sequence[Arrays]) -> list[Arrays]:
        results = self.function.call_all(rows, self.pool)
        return [self._arrays(self.function, result, node) for result in results]

    def solve_coarse(self, node: Apply, inputs: Arrays) -> Arrays:
        assert self.coarse is not None
        return self._arrays(self.coarse, self.coarse.call(inputs), node)

    def _arrays(self, function: UserFunction, result: Any, node: Apply) -> Arrays:
        remedy = "Correct the function, or the `shape` given to black_box."
        if self._count is None and isinstance(result, tuple):
            remedy += " For several arrays, give a list of tuples, such as shape=[(5,), (2, 3)]."
        parts = function.parts(result, self._count, "arrays", remedy)
        return [
            function.checked(part, shape, output.dtype, remedy)
            for part, shape, output in zip(parts, self.shapes, node.outputs, strict=True)
        ]

    def jacobians(self, inputs: Arrays) -> list[np.ndarray]:
        """For each argument, a matrix with a row for each number that the solver returns."""
        function, count = self.jacobian, len(inputs) if len(inputs) > 1 else None
        assert function is not None
        remedy = (
            "A `jacobian` returns, for each output and within that for each argument, an array "
            "with the output's axes and then the argument's."
        )
        blocks = []
        outputs = function.parts(function.call(inputs), self._count, "outputs", remedy)
        for output, shape in zip(outputs, self.shapes, strict=True):
            pairs = zip(function.parts(output, count, "Jacobians", remedy), inputs, strict=True)
            blocks.append(
                [function.checked_matrix(j, shape, np.shape(x), remedy) for j, x in pairs]
            )
        return [np.vstack(column) for column in zip(*blocks, strict=True)]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list:
        if self.adjoint is None:
            return [
                grad_not_implemented(self, position, value, "black_box was given no `vjp`.")
                for position, value in enumerate(inputs)
            ]
        cotangents = [
            pt.zeros(shape) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for cotangent, shape in zip(cotangents, self.shapes, strict=True)
        ]
        return self.adjoint(*inputs, *cotangents, return_list=True)


class Adjoint(DifferentiableOp):
    def __init__(self, function: UserFunction, n_cotangents: int) -> None:
        self.function, self.n_cotangents = function, n_cotangents

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "fn" in state:
            self.function, self.n_cotangents = _user_function(state), 1

    def __str__(self) -> str:
        return str(self.function)

    def make_node(self, *inputs: TensorVariable) -> Apply:
        outputs = [
            pt.tensor(dtype=np.result_type(value.dtype, np.float32).name, shape=value.type.shape)
            for value in inputs[: -self.n_cotangents]
        ]
        return Apply(self, list(inputs), outputs)

    def perform(self, node: Apply, inputs: Arrays, outputs: list) -> None:
        remedy = "A `vjp` returns one gradient for each argument, with that argument's shape."
        function, count = self.function, len(outputs) if len(outputs) > 1 else None
        results = function.parts(function.call(inputs), count, "gradients", remedy)
        for position, result in enumerate(results):
            shape, dtype = np.shape(inputs[position]), node.outputs[position].dtype
            outputs[position][0] = function.checked(result, shape, dtype, remedy)


def _user_function(state: dict[str, Any]) -> UserFunction:
    return UserFunction(state["fn"], state["recoverable"])


call_from_numba(BlackBox)
call_from_numba(Adjoint)


def black_box(
    fn: Callable[..., Any],
    shape: int | Sequence[int] | Sequence[int | Sequence[int]],
    *,
    vjp: Callable[..., Any] | None = None,
    recoverable: type[Exception] | Sequence[type[Exception]] = NUMERICAL_FAILURES,
    coarse: Callable[..., Any] | Literal["learn"] | None = None,
    jacobian: Callable[..., Any] | None = None,
    executor: Any = None,
) -> Callable[..., Any]:
    """Wrap a NumPy forward model, so that ``black_box(solve, shape=500)(f)`` is a tensor.

    Parameters
    ----------
    fn : callable
        Takes one array for each tensor that the result is called with, and returns one array, or
        a tuple of them. The same arguments must give the same result. It may overwrite its
        arguments and reuse its output buffer.
    shape : int, tuple of int, or list of tuples
        The shape of what ``fn`` returns; ``()`` for a log-likelihood. With a list of tuples, such
        as ``[(25,), ()]``, it returns an array of each shape, and the result is a list of tensors.
    vjp : callable, optional
        The vector–Jacobian product ``vjp(*arguments, cotangent)``: the gradient of
        ``sum(cotangent * fn(*arguments))`` in the argument, or a tuple with one for each
        argument. With several outputs it takes a cotangent for each. Gradient samplers need it, or
        else their keyword ``finite_differences``.
    recoverable : exception class or tuple of them
        Exceptions that mean "no solution here". Like a NaN or masked result, they reject the
        proposal and are counted in ``n_failed``. Any other exception stops the run. The default is
        ``LinAlgError`` and ``ArithmeticError``, which includes ``FloatingPointError``.
    coarse : callable or "learn", optional
        A cheaper solver with the arguments and the result of ``fn``, or ``"learn"`` for an emulator
        fitted in tuning. The chain makes many moves on it for each true solve, and stays exact
        for ``fn`` however poor it is.
    jacobian : callable, optional
        ``jacobian(*arguments)`` replaces the finite differences of tuning. It returns an array with
        the output's axes and then the argument's, or a dense or sparse matrix of their sizes; a
        tuple of those for several arguments; and a tuple of such results for several outputs.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        Runs the finite differences of tuning at once. It does not change the draws.
    """
    if not callable(fn) or not all(f is None or callable(f) for f in (vjp, jacobian)):
        raise TypeError(
            "black_box takes functions as `fn`, `vjp` and `jacobian`: pass them uncalled."
        )
    if not (coarse is None or callable(coarse) or (isinstance(coarse, str) and coarse == "learn")):
        raise ValueError(f"`coarse` is {coarse!r}. Give a cheaper solver, uncalled, or 'learn'.")
    failures = tuple(recoverable) if isinstance(recoverable, Sequence) else (recoverable,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in failures):
        raise TypeError(f"`recoverable` is {recoverable!r}. Give a tuple of exception classes.")
    has_several = isinstance(shape, list | tuple) and any(np.ndim(item) for item in shape)
    shapes = [_axes(item, shape) for item in (shape if has_several else [shape])]  # type: ignore[union-attr]
    box = BlackBox(UserFunction(fn, failures), shapes, has_several)
    box.is_delayed, box.pool = coarse is not None, None if executor is None else Pool(executor)
    if vjp is not None:
        box.adjoint = Adjoint(UserFunction(vjp, failures), len(shapes))
    if callable(coarse):
        box.coarse = UserFunction(coarse, failures, "coarse=")
    if jacobian is not None:
        box.jacobian = UserFunction(jacobian, failures, "jacobian=")
    return box


def _axes(shape: Any, given: Any) -> Shape:
    try:
        axes = tuple(operator.index(length) for length in np.atleast_1d(shape))
    except (TypeError, ValueError):
        axes = (0,)
    if any(length < 1 for length in axes):
        raise ValueError(
            f"`shape` is {given!r}. Give positive integers, () for a scalar, or a list of tuples "
            "for several arrays."
        )
    return axes

"""Vector arithmetic for the kernels, from Python or from the compiled loop.

Plain loops allocate nothing, and compile several times faster than array expressions.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Counting references to the arrays of a transition takes longer than its arithmetic on a small
# model. Code compiled without the counts cannot allocate, and Numba refuses it if it tries.
NO_REFERENCE_COUNTS = {"_nrt": False}


def compile_cached(function: Callable[..., Any], *signature: Any, **options: Any) -> Any:
    try:
        return numba.njit(*signature, cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # no folder to which the cache can be written
        return numba.njit(*signature, error_model="numpy", **options)(function)


def vectorised(function: Callable[..., Any]) -> Any:
    """Sums may be reordered, but NaN and infinity keep their meaning."""
    return compile_cached(function, fastmath={"reassoc", "contract"}, **NO_REFERENCE_COUNTS)


@vectorised
def combine(out: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    """out = a x + b y."""
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i]


@vectorised
def add_to(out: np.ndarray, a: float, x: np.ndarray) -> None:
    """out += a x, on the first ``x.size`` entries."""
    for i in range(x.size):
        out[i] += a * x[i]


@vectorised
def multiply(out: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """out = x y, on the first ``x.size`` entries."""
    for i in range(x.size):
        out[i] = x[i] * y[i]


@vectorised
def copy(out: np.ndarray, x: np.ndarray) -> None:
    """The first ``out.size`` entries."""
    for i in range(out.size):
        out[i] = x[i]


@vectorised
def fill(out: np.ndarray, value: float) -> None:
    for i in range(out.size):
        out[i] = value


@vectorised
def dot(x: np.ndarray, y: np.ndarray) -> float:
    """Over the first ``x.size`` entries."""
    total = 0.0
    for i in range(x.size):
        total += x[i] * y[i]
    return total


@vectorised
def rotate(x: np.ndarray, v: np.ndarray, cos: float, sin: float) -> None:
    for i in range(x.size):
        x[i], v[i] = cos * x[i] + sin * v[i], cos * v[i] - sin * x[i]

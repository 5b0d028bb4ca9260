"""Vector arithmetic for the kernels, from Python or from the compiled loop.

Plain loops allocate nothing, and compile several times faster than array expressions.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

# Counting references to the arrays of a transition takes longer than its arithmetic on a small
# model. Code compiled without the counts cannot allocate, and Numba refuses it if it tries.
NO_REFERENCE_COUNTS = {"_nrt": False}


class _CheckedCacheFile:
    """Numba's cache, with each build stored beside the key that it was made for.

    Numba numbers a function's builds and writes its index with no lock. Two processes that
    compile it at once, for other types or another processor, can pair one's key with the
    other's machine code.
    """

    def __init__(self, file: Any) -> None:
        self.file, self.flush = file, file.flush

    def save(self, key: Any, build: Any) -> None:
        self.file.save(key, (key, build))

    def load(self, key: Any) -> Any:
        stored = self.file.load(key)
        return stored[1] if stored is not None and stored[0] == key else None


def compile_cached(function: Callable[..., Any], signature: Any = None, **options: Any) -> Any:
    compiled = numba.njit(error_model="numpy", **options)(function)
    # With no folder to write to, or a Numba whose cache is laid out otherwise, do without it.
    with suppress(RuntimeError, AttributeError):
        cache = FunctionCache(function)
        cache._cache_file = _CheckedCacheFile(cache._cache_file)
        compiled._cache = cache
    if signature is not None:
        compiled.compile(signature)
        compiled.disable_compile()
    return compiled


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
def zero_if_not_finite(out: np.ndarray) -> None:
    for i in range(out.size):
        if not np.isfinite(out[i]):
            out[i] = 0.0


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

"""Compiling with Numba, and keeping the result on disk."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

# Counting references to the arrays of a transition takes longer than its arithmetic on a small
# model. Code compiled without the counts cannot allocate, and Numba refuses it if it tries.
NO_REFERENCE_COUNTS = {"_nrt": False}

# A function that runs as Python when Python calls it, and is compiled when compiled code does.
jitable = register_jitable(error_model="numpy", **NO_REFERENCE_COUNTS)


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

"""Compiling with Numba, and keeping the result on disk."""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps
from numba.extending import register_jitable

# Counting references to the arrays of a transition takes longer than its arithmetic on a small
# model. Code compiled without the counts cannot allocate, and Numba refuses it if it tries.
NO_REFERENCE_COUNTS = {"_nrt": False}

# A function that runs as Python when Python calls it, and is compiled when compiled code does.
jitable = register_jitable(error_model="numpy", **NO_REFERENCE_COUNTS)


@cache
def _package_digest() -> bytes:
    """Numba notices edits to a function's own file only, not to those of what it calls."""
    here = Path(__file__)
    # From an archive, where no sources are found, reading this one fails and nothing is cached.
    paths = [here, *sorted(here.parents[1].rglob("*.py"))]
    sources = (path.read_bytes() for path in paths)
    compiled = (text for text in sources if b"numerics.compiling" in text or b"numba" in text)
    return hashlib.sha256(b"\0".join(compiled)).digest()


class _CheckedCacheFile:
    """Numba's files, with each build stored beside a checksum and what it was made for.

    Numba numbers a function's builds, and writes the index first and with no lock. So after a
    failed write, or when two processes compile at once, the index can point to the wrong build.
    """

    def __init__(self, folder: str, name: str, stamp: tuple) -> None:
        self.file, self.stamp = IndexDataCacheFile(folder, name, stamp), stamp
        self.flush = self.file.flush

    def save(self, key: Any, build: Any) -> None:
        content = dumps((self.stamp, key, build))
        stored = hashlib.sha256(content).digest(), content
        try:
            self.file.save(key, stored)
        except Exception:  # the index may be damaged, so begin another
            self.flush()
            self.file.save(key, stored)

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            checksum, content = self.file.load(key)
            if hashlib.sha256(content).digest() == checksum:
                stamp, made_for, build = pickle.loads(content)
                return build if (stamp, made_for) == (self.stamp, key) else None
        return None


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba's names hold the line, so a function that moved would leave its old builds behind.
        name = f"{function.__module__}.{function.__qualname__}.{sys.implementation.cache_tag}"
        source = self._impl.locator.get_source_stamp(), function.__code__.co_firstlineno
        stamp = numba.__version__, _package_digest(), source
        self._cache_file = _CheckedCacheFile(self.cache_path, re.sub("[<>]", "", name), stamp)

    def save_overload(self, signature: Any, build: Any) -> None:
        with suppress(OSError):  # such as a full disk
            super().save_overload(signature, build)


def compile_cached(function: Callable[..., Any], signature: Any = None, **options: Any) -> Any:
    compiled = numba.njit(error_model="numpy", **options)(function)
    # With no folder to write to, or a Numba whose cache is laid out otherwise, do without it.
    with suppress(OSError, RuntimeError, AttributeError, TypeError):
        compiled._cache = _Cache(function)
    if signature is not None:
        compiled.compile(signature)
        compiled.disable_compile()
    return compiled


def vectorised(function: Callable[..., Any]) -> Any:
    """Sums may be reordered, but NaN and infinity keep their meaning."""
    return compile_cached(function, fastmath={"reassoc", "contract"}, **NO_REFERENCE_COUNTS)

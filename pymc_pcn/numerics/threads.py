"""Limits on BLAS threads: one for the sampler's own algebra, and the user's for a whole run."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own copy of OpenBLAS, so that it is found)
from threadpoolctl import ThreadpoolController, threadpool_limits


@cache
def _no_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api=[])


def _borrowed_control() -> AbstractContextManager:
    """A block in which to change a limit, after which other Python threads may change it again.

    From threadpoolctl 3.8, a thread that sets OpenBLAS's limit controls it, and all others are
    ignored, until that thread leaves its outermost `with` block of limits. This one is empty.
    """
    return _no_libraries().limit()


class _BlasThreads:
    """Forked chains each inherit a full thread pool, and slow one another down with it.

    One thread also makes rounding, and so the draws, independent of the number of cores. Only
    OpenBLAS is limited, since other libraries can crash when limited after a fork. The setting
    is global, so it holds for as long as any Python thread asks for it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._original: list[int] = []

    @cached_property
    def _libraries(self) -> list:
        return ThreadpoolController().select(internal_api="openblas").lib_controllers

    def _hold(self, change: int) -> None:
        with self._lock:
            was_held = self._holders > 0
            self._holders += change
            if was_held == (self._holders > 0):
                return
            if not was_held:
                self._original = [library.get_num_threads() for library in self._libraries]
            with _borrowed_control():
                for library, count in zip(self._libraries, self._original, strict=True):
                    if count > 1:
                        library.set_num_threads(count if was_held else 1)

    @contextmanager
    def _changed(self, change: int) -> Iterator[None]:
        self._hold(change)
        try:
            yield
        finally:
            self._hold(-change)

    @property
    def allowed(self) -> int:
        """The user's own setting, also inside `single`."""
        counts = self._original if self._holders else [x.get_num_threads() for x in self._libraries]
        return min(counts, default=1)

    def single(self) -> AbstractContextManager[None]:
        return self._changed(1)

    def restored(self) -> AbstractContextManager[None]:
        """Inside `single`, give a user's solver the threads that the user chose."""
        return self._changed(-1) if max(self._original, default=1) > 1 else nullcontext()


BLAS = _BlasThreads()
LEAST_SHARE = 4096  # items, for a thread to be worth starting


def in_shares(work: Callable[[slice], Any], count: int) -> None:
    """Split independent items between as many threads as the user allows BLAS."""
    n_shares = min(BLAS.allowed, count // LEAST_SHARE) if count >= 2 * LEAST_SHARE else 1
    if n_shares == 1:
        return work(slice(None))
    length = -(-count // n_shares)
    with ThreadPoolExecutor(n_shares) as pool:
        list(pool.map(work, [slice(start, start + length) for start in range(0, count, length)]))


_limiters: list[Any] = []
_limiters_lock = threading.Lock()


@contextmanager
def limited_blas(threads: int | None) -> Iterator[None]:
    """Limit BLAS threads. That is global, so the first in sets it and the last out lifts it."""
    if threads is None:
        yield
        return
    with _limiters_lock, _borrowed_control():
        _limiters.append(_limiters[0] if _limiters else threadpool_limits(threads, "blas"))
    try:
        yield
    finally:
        with _limiters_lock, _borrowed_control():
            limiter = _limiters.pop()
            if not _limiters:
                limiter.restore_original_limits()

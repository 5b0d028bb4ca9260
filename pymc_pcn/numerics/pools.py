"""A user's executor, for calls that do not depend on each other."""

import concurrent.futures as futures
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle

_log = logging.getLogger("pymc.pcn")

CONNECTION_TRIES = 10


def as_executor(executor: Any) -> futures.Executor:
    if isinstance(executor, futures.Executor):
        return executor
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    raise TypeError(
        "`executor` must be a concurrent.futures.Executor or a dask.distributed.Client, not "
        f"{type(executor).__name__}. For a Dask cluster, pass Client(cluster)."
    )


class _Portable:
    """A process pool's own pickling refuses lambdas and closures."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def __call__(self, argument: Any) -> Any:
        return self.function(argument)

    def __reduce__(self) -> tuple:
        return cloudpickle.loads, (cloudpickle.dumps(self.function),)


class Pool:
    """An executor works only in the process that made it, so other processes open their own."""

    def __init__(self, executor: Any) -> None:
        self._executor, self._home = as_executor(executor), os.getpid()
        self._address = getattr(getattr(executor, "scheduler", None), "address", "")
        is_threaded = isinstance(executor, futures.ThreadPoolExecutor)
        self._n_threads = getattr(executor, "_max_workers", 0) if is_threaded else 0
        self._has_warned = False

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_executor": None, "_home": None}

    def map(self, function: Callable[[Any], Any], arguments: Sequence) -> list:
        with self._opened() as executor:
            return list((executor.map if executor else map)(_Portable(function), arguments))

    @contextmanager
    def _opened(self) -> Iterator[futures.Executor | None]:
        if self._home == os.getpid():
            yield self._executor
        elif self._n_threads:
            with futures.ThreadPoolExecutor(self._n_threads) as threads:
                yield threads
        elif self._address.startswith(("tcp:", "tls:")) and not _is_dask_worker():
            with _connect(self._address) as client:
                yield as_executor(client)
        else:
            if not self._has_warned:
                _log.warning(
                    "A chain cannot reach black_box's executor from its own process, so it solves "
                    "one at a time. Sample with cores=1, or use threads or a Dask cluster."
                )
            self._has_warned = True
            yield None


def _connect(address: str) -> Any:
    from distributed import Client

    class Visitor(Client):
        def start(self, **keywords: Any) -> None:
            try:
                super().start(**keywords)
            except AssertionError:
                self.close()  # left to the garbage collector, this can block for a minute
                raise

    for _ in range(CONNECTION_TRIES - 1):
        # Dask asserts that its greeting arrives alone, but another chain's news may come with it.
        with suppress(AssertionError):
            return Visitor(address, set_as_default=False)
    return Visitor(address, set_as_default=False)


def _is_dask_worker() -> bool:
    """Chains that held all of a cluster's threads would wait for their solves for ever."""
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True

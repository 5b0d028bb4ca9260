"""A user's executor, for calls that do not depend on each other."""

import concurrent.futures as futures
import hashlib
import logging
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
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


class _ClientSettings:
    """How a Dask client connects and submits, for other processes on this machine to do likewise.

    That may include a private key, which a pickled model must not carry. So it is kept in a file
    that only this user can read, for as long as the client lasts.
    """

    def __init__(self, client: Any, executor: Any) -> None:
        names = ("security", "direct_to_workers", "_timeout", "_serializers", "_deserializers")
        connection = {name.lstrip("_"): getattr(client, name, None) for name in names}
        given = {name: value for name, value in connection.items() if value is not None}
        content = cloudpickle.dumps((given, getattr(executor, "_kwargs", {})))
        with tempfile.NamedTemporaryFile(prefix="pymc_pcn-", delete=False) as file:
            weakref.finalize(client, _remove, Path(file.name), os.getpid())
            file.write(content)
        self._path, self._checksum = file.name, hashlib.sha256(content).digest()

    def read(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The keywords of the client and of its executor, or none if the file is out of reach."""
        with suppress(OSError):
            content = Path(self._path).read_bytes()
            if hashlib.sha256(content).digest() == self._checksum:
                return cloudpickle.loads(content)
        return {}, {}


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked chain, whose siblings still need it
        path.unlink(missing_ok=True)


class Pool:
    """An executor works only in the process that made it, so other processes open their own."""

    _settings: _ClientSettings | None = None

    def __init__(self, executor: Any) -> None:
        self._executor, self._home = as_executor(executor), os.getpid()
        client = getattr(self._executor, "_client", None)
        self._address = getattr(getattr(client, "scheduler", None), "address", "")
        if self._address:
            self._settings = _ClientSettings(client, self._executor)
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
        elif (client := self._visit()) is not None:
            with client:
                yield client.get_executor(**{"pure": False} | self._keywords()[1])
        else:
            if not self._has_warned:
                _log.warning(
                    "A chain cannot reach black_box's executor from its own process, so it solves "
                    "one at a time. Sample with cores=1, or use threads or a Dask cluster."
                )
            self._has_warned = True
            yield None

    def _keywords(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return self._settings.read() if self._settings else ({}, {})

    def _visit(self) -> Any:
        """A client of this process's own, if it can reach the cluster."""
        scheme = self._address.partition(":")[0]
        if scheme in ("", "inproc") or _is_dask_worker():
            return None
        keywords = self._keywords()[0]
        if scheme in ("tls", "wss") and not (keywords or _has_configured_tls()):
            return None
        return _connect(self._address, set_as_default=False, **keywords)


def _has_configured_tls() -> bool:
    from dask import config

    keys = ("distributed.comm.tls.ca-file", "distributed.client.security-loader")
    return any(config.get(key, None) for key in keys)


def _connect(address: str, **settings: Any) -> Any:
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
            return Visitor(address, **settings)
    return Visitor(address, **settings)


def _is_dask_worker() -> bool:
    """Chains that held all of a cluster's threads would wait for their solves for ever."""
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True

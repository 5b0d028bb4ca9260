"""A copy of a pool, as a chain in another process has, reaches the cluster as the client does."""

import gc
import pickle
from contextlib import contextmanager
from pathlib import Path

import pytest
from distributed import Client, LocalCluster, Security, get_worker

from pymc_pcn.numerics import pools
from pymc_pcn.numerics.pools import Pool

HERE = {"host": "127.0.0.1", "processes": False, "dashboard_address": "127.0.0.1:0"}


@contextmanager
def connected(protocol, n_workers=1, security=None, **keywords):
    with (
        LocalCluster(n_workers=n_workers, protocol=protocol, security=security, **HERE) as cluster,
        Client(cluster, set_as_default=False, **keywords) as client,
    ):
        yield client


def copied(pool):
    return pickle.loads(pickle.dumps(pool))


def worker_name(_):
    try:
        return get_worker().name
    except ValueError:
        return "no worker"


def test_tls(caplog):
    pytest.importorskip("cryptography")
    security = Security.temporary()
    with connected("tls", security=security) as client:
        pool = Pool(client)
        assert copied(pool).map(worker_name, [None]) == [0]
        assert security.tls_client_key.splitlines()[1].encode() not in pickle.dumps(pool)
        path = Path(pool._settings._path)
        assert not path.stat().st_mode & 0o077
        path.write_bytes(pickle.dumps(None))  # as good as absent, as on another machine
        assert copied(pool).map(worker_name, [None]) == ["no worker"]
        assert "cannot reach" in caplog.text


@pytest.mark.parametrize("scheme, is_reached", [("ws", True), ("ucx", True), ("inproc", False)])
def test_any_scheme_but_that_of_one_process_is_tried(monkeypatch, scheme, is_reached):
    pool = Pool.__new__(Pool)  # as release 0.1.0 pickled it
    vars(pool).update(
        _home=None, _address=f"{scheme}://127.0.0.1:1", _n_threads=0, _has_warned=True
    )

    def connect(address, **settings):
        raise ConnectionError(address)

    monkeypatch.setattr(pools, "_connect", connect)
    if is_reached:
        with pytest.raises(ConnectionError, match=scheme):
            pool.map(abs, [-1])
    else:
        assert pool.map(abs, [-1]) == [1]


def test_the_settings_of_a_client_and_of_its_executor_are_kept():
    with connected("tcp", 2, timeout=77, direct_to_workers=True) as client:
        pool = copied(Pool(client.get_executor(workers=[1], pure=False)))
        assert pool.map(worker_name, range(4)) == [1] * 4
        with pool._opened() as executor:
            assert (executor._client._timeout, executor._client.direct_to_workers) == (77, True)


def test_the_settings_go_when_the_client_does():
    class Stub:
        security = "a key"

    client = Stub()
    settings = pools._ClientSettings(client, None)
    assert settings.read() == ({"security": "a key"}, {})
    del client
    gc.collect()
    assert not Path(settings._path).exists() and settings.read() == ({}, {})

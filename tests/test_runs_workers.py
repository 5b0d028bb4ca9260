"""Real processes, killed for real: the draws never change."""

import os
import random
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count
from multiprocessing import get_context

import psutil
import pytensor
import pytest
from distributed import Client, LocalCluster

from pymc_pcn.runs import chain, draws
from pymc_pcn.runs.checkpoint import Checkpoint
from tests.runs_support import (
    INTERPRETED,
    KillOnce,
    assert_same,
    forked,
    run,
    saved,
    small_model,
    small_steps,
    walk,
)

# Earlier tests leave idle threads behind.
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


@pytest.fixture(scope="module")
def small():
    with pytensor.config.change_flags(**INTERPRETED):
        model = small_model()
        return model, small_steps(model)


@pytest.fixture(autouse=True)
def interpreted():
    with pytensor.config.change_flags(**INTERPRETED):
        yield


def kill_repeatedly(model, step, folder, marks, **options):
    """Resume and SIGKILL a run once for each mark, at a random moment soon after that iteration."""

    def victim(mark, delay):
        # Small batches and chunks, so that kills find draws on disk that no state counts yet.
        chain.BATCH_BYTES, draws.CHUNK_BYTES = 400, 400
        append = Checkpoint.append
        timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL))

        def watch(self, batch):
            if batch.stop >= mark and timer.ident is None:
                timer.start()
            if batch.stop >= mark + 10:
                timer.join()
            append(self, batch)

        Checkpoint.append = watch
        run(model, step, checkpoint=folder, checkpoint_interval=0.002, **options)

    reached = []
    for mark in marks:
        process = forked(victim, mark, random.uniform(0, 0.02))
        process.join()
        assert process.exitcode == -signal.SIGKILL
        reached.append(saved(folder))
    return reached


@pytest.mark.parametrize("cores", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_sigkill_in_tuning_and_after(small, cores, tmp_path):
    options = {"draws": 60, "tune": 50, "var_names": ["total", "z"], "discard_tuned_samples": False}
    expected = run(*small, **options)
    reached = kill_repeatedly(*small, tmp_path, [0, 20, 48, 70, 90], cores=cores, **options)
    if cores == 1:
        assert 0 < reached[1] < 50 < reached[-1] < 110
    assert_same(run(*small, checkpoint=tmp_path, **options), expected)


def test_sigkill_while_the_folder_is_being_set_up(tmp_path):
    def victim():
        os.replace = lambda *args: os.kill(os.getpid(), signal.SIGKILL)
        run(*walk(), checkpoint=tmp_path)

    forked(victim).join()
    assert (tmp_path / "state").exists()
    assert_same(run(*walk(), checkpoint=tmp_path), run(*walk()))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_to_the_caller_ends_its_workers(number, tmp_path):
    started = get_context("fork").Semaphore(0)
    calls = count()

    def block():
        if next(calls) == 5:
            started.release()
            threading.Event().wait()

    def caller():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt, match="The same call resumes it"):
            run(*walk(block), checkpoint=tmp_path, checkpoint_interval=0, cores=2)

    process = forked(caller)
    assert started.acquire(timeout=120) and started.acquire(timeout=120)
    wait_until(lambda: saved(tmp_path, 0) == saved(tmp_path, 1) == 5)
    workers = psutil.Process(process.pid).children()
    os.kill(process.pid, number)
    process.join()
    assert process.exitcode == (0 if number == signal.SIGINT else -number)
    assert len(workers) == 2
    wait_until(lambda: not any(map(is_alive, workers)))
    assert_same(run(*walk(), checkpoint=tmp_path), run(*walk()))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("waited in vain")


def test_ctrl_c_then_the_same_step_objects(small, tmp_path, monkeypatch):
    append = Checkpoint.append

    def interrupt(self, batch):
        if batch.stop == 18:
            raise KeyboardInterrupt
        append(self, batch)

    expected = run(*small)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "append", interrupt)
        run(*small, checkpoint=tmp_path, checkpoint_interval=0)
    assert (saved(tmp_path, 0), saved(tmp_path, 1)) == (17, 0)
    assert_same(run(*small, checkpoint=tmp_path), expected)


def test_a_lost_local_process_is_replaced(tmp_path):
    folder, marker = tmp_path / "run", tmp_path / "killed"
    problem = walk(KillOnce(folder, 5, marker))
    idata = run(*problem, 200, checkpoint=folder, checkpoint_interval=0.001, cores=2, chains=3)
    assert marker.exists()
    assert_same(idata, run(*walk(), 200, chains=3))


def test_a_chain_that_always_crashes_is_given_up():
    with pytest.raises(RuntimeError, match=r"lost its worker 4 times in a row \(exit code -9"):
        run(*walk(lambda: os.kill(os.getpid(), signal.SIGKILL)), cores=2)


@pytest.mark.parametrize("where", ["processes", "threads"])
def test_an_error_in_a_worker_reaches_the_caller(where):
    with ThreadPoolExecutor(2) as pool, pytest.raises(ZeroDivisionError, match="worker of chain"):
        run(*walk(lambda: 1 / 0), cores=2, executor=pool if where == "threads" else None)


def test_a_model_that_cannot_be_sent():
    with ThreadPoolExecutor(1) as pool, pytest.raises(TypeError, match="cannot be sent"):
        run(*walk(threading.Lock().locked), executor=pool)


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_do_not_share_a_step(small, threads, capsys):
    options = {"chains": 3, "var_names": ["total"], "discard_tuned_samples": False}
    with ThreadPoolExecutor(threads) as pool:
        idata = run(*small, executor=pool, checkpoint_interval=0.003, progressbar=True, **options)
    assert_same(idata, run(*small, **options))
    shown = capsys.readouterr().out
    assert "Chain 2: done" in shown and "35/35" in shown


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_start_methods(small, method):
    assert_same(run(*small, cores=2, mp_ctx=method), run(*small))


def test_a_broken_pool_leaves_a_run_that_resumes(tmp_path):
    folder = tmp_path / "run"
    problem = walk(KillOnce(folder, 5, tmp_path / "killed"))
    options = {"checkpoint": folder, "checkpoint_interval": 0}
    with ProcessPoolExecutor(2, get_context("fork")) as pool:  # noqa: SIM117
        with pytest.raises(RuntimeError, match="Call again with a new one"):
            run(*problem, executor=pool, **options)
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        assert_same(run(*problem, executor=pool, **options), run(*walk()))


def on_cluster_losing_a_worker(model, step, folder, monkeypatch, *, after, **options):
    """Sample on two worker processes, and SIGKILL one once a chain has saved `after` iterations."""
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]
        append = Checkpoint.append

        def kill(self, batch):
            append(self, batch)
            if victims and batch.stop >= after:
                os.kill(victims.pop(), signal.SIGKILL)

        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "append", kill)
            idata = run(
                model, step, checkpoint=folder, checkpoint_interval=0, executor=client, **options
            )
    assert not victims
    return idata


@pytest.mark.slow
def test_cluster_with_a_killed_worker(small, tmp_path, monkeypatch):
    idata = on_cluster_losing_a_worker(*small, tmp_path, monkeypatch, after=8)
    assert_same(idata, run(*small))

"""Real processes, killed for real: the draws never change."""

import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count
from multiprocessing import get_context

import psutil
import pytensor
import pytest

from pymc_pcn.runs.checkpoint import Checkpoint
from tests.runs.support import (
    INTERPRETED,
    KillOnce,
    assert_same,
    forked,
    kill_repeatedly,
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


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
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


def test_more_chains_than_threads(small, capsys):
    options = {
        "draws": 8,
        "tune": 9,
        "chains": 3,
        "var_names": ["total"],
    }
    with ThreadPoolExecutor(2) as pool:
        idata = run(*small, executor=pool, checkpoint_interval=0.003, progressbar=True, **options)
    assert_same(idata, run(*small, **options))
    shown = capsys.readouterr().out
    assert "Chain 2: done" in shown and "17/17" in shown


@pytest.mark.slow
def test_spawned_processes(small):
    assert_same(run(*small, cores=2, mp_ctx="spawn"), run(*small))


def test_a_broken_pool_leaves_a_run_that_resumes(tmp_path):
    folder = tmp_path / "run"
    problem = walk(KillOnce(folder, 5, tmp_path / "killed"))
    options = {"checkpoint": folder, "checkpoint_interval": 0}
    with ProcessPoolExecutor(2, get_context("fork")) as pool:  # noqa: SIM117
        with pytest.raises(RuntimeError, match="Call again with a new one"):
            run(*problem, executor=pool, **options)
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        assert_same(run(*problem, executor=pool, **options), run(*walk()))

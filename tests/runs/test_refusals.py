"""A folder that is not this run's intact checkpoint is refused, and left as it was."""

import errno
import json
import multiprocessing
import os
import resource
import shutil
from itertools import count

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

from pymc_pcn.runs import CheckpointError
from pymc_pcn.runs.checkpoint import VERSION
from tests.runs.support import (
    DATA,
    INTERPRETED,
    MODES,
    assert_same,
    contents,
    forked,
    run,
    saved,
    small_model,
    small_steps,
    walk,
)

# Earlier tests leave idle threads behind.
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


@pytest.fixture(autouse=True, scope="module")
def interpreted():
    with pytensor.config.change_flags(**INTERPRETED):
        yield


@pytest.fixture(scope="module")
def small():
    model = small_model()
    return model, small_steps(model)


@pytest.fixture(scope="module")
def original(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    run(*small, 5, checkpoint=folder)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def assert_refused(folder, message, model, step, **kwargs):
    before = contents(folder)
    with pytest.raises(CheckpointError, match=message):
        run(model, step, checkpoint=folder, **kwargs)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": DATA + np.eye(5)[2] * 1e-6}, "different data: 'y' has changed"),
        ({"shift": 0.1}, "different data: 'shift' has changed"),
        ({"prior": 1.001}, "different model.*log-density of 'noise'"),
        ({"likelihood": pm.Laplace}, "different model.*log-density of 'y'"),
        ({"modes": MODES * [1, 1, -1]}, "different model.*log-density of 'y'"),
        ({"modes": MODES[:, :2]}, r"different model: variable 'f_coeffs' was float64\[3\]"),
    ],
)
def test_another_model(folder, change, message):
    model = small_model(**change)
    assert_refused(folder, message, model, small_steps(model))


def test_rounding_in_constants_is_the_same_model(folder, small):
    model = small_model(modes=MODES + 1e-9, data=DATA * (1 + 1e-14))
    resumed = run(model, small_steps(model), checkpoint=folder)
    np.testing.assert_allclose(resumed.posterior["f"], run(*small).posterior["f"], atol=1e-7)


@pytest.mark.parametrize("failure", ["nan", "exception"])
def test_a_changed_solver_is_noticed_though_it_fails_far_out(failure, tmp_path):
    def problem(gain):
        @wrap_py([pt.dvector], [pt.dvector])
        def solve(x):
            if np.abs(x).max() > 0.1 and failure == "exception":
                raise RuntimeError("no convergence")
            return gain * x if np.abs(x).max() <= 0.1 else x * np.nan

        model, step = walk()
        with model:
            pm.Potential("fit", -(solve(model["x"]) ** 2))
        return model, step

    run(*problem(1.0), 3, checkpoint=tmp_path)
    assert_refused(tmp_path, "log-density of 'fit' has changed", *problem(1.01))
    assert run(*problem(1.0), 6, checkpoint=tmp_path).posterior.sizes["draw"] == 6


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"random_seed": 6}, "different seed: random_seed was 5, now 6"),
        ({"tune": 16}, "tune was 15, now 16"),
        ({"chains": 3}, "chains was 2, now 3"),
        ({"var_names": ["f"]}, "var_names was"),
        ({"moments": ["f"]}, "moments was"),
        ({"discard_tuned_samples": False}, "tuning is not stored"),
        ({"initvals": {"noise": 3.0}}, "initvals gave 'noise_log__' another"),
    ],
)
def test_other_arguments(folder, small, kwargs, message):
    assert_refused(folder, message, *small, **kwargs)


def test_another_sampler(folder, small):
    model, steps = small
    assert_refused(folder, "different sampler: step was 'Metropolis", model, steps[::-1])
    rescaled = small_steps(model, scaling=0.5)
    assert_refused(folder, "scaling of Metropolis was '1', now '0.5'", model, rescaled)


def flip(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "name",
    ["pymc_pcn.json", "state/chain-1.npz", "state/starts.npz", "draws.zarr/posterior/f/1.0.0"],
)
@pytest.mark.parametrize(
    "harm",
    [lambda path: flip(path, 195), lambda path: os.truncate(path, 100), lambda path: path.unlink()],
    ids=["bit", "cut", "gone"],
)
def test_damage(folder, small, name, harm):
    harm(folder / name)
    assert_refused(folder, "is damaged", *small)


def test_state_of_another_chain(folder, small):
    shutil.copy(folder / "state/chain-0.npz", folder / "state/chain-1.npz")
    assert_refused(folder, "belongs to another run or chain", *small)


def test_a_pickle_is_never_loaded(folder, small):
    path = folder / "state/chain-0.npz"
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **{**arrays, "a0": np.array([{"an": "object"}])})
    assert_refused(folder, "damaged.*allow_pickle", *small)


def test_newer_format(folder, small):
    (folder / "pymc_pcn.json").write_text(
        json.dumps({"format": "pymc_pcn checkpoint", "version": VERSION + 1})
    )
    assert_refused(folder, rf"newer format \(version {VERSION + 1}\).*Upgrade", *small)


def test_something_else(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    assert_refused(tmp_path, "not a checkpoint.*holds thesis.tex", *walk())
    with pytest.raises(CheckpointError, match="is a file"):
        run(*walk(), checkpoint=tmp_path / "thesis.tex")


def test_second_process(tmp_path):
    started = multiprocessing.get_context("fork").Event()

    def block():
        if saved(tmp_path) == 3:
            started.set()
            multiprocessing.Event().wait()

    first = forked(lambda: run(*walk(block), checkpoint=tmp_path, checkpoint_interval=0))
    try:
        assert started.wait(120)
        assert_refused(tmp_path, "in use by another process", *walk())
    finally:
        first.kill()
        first.join()
    assert_same(run(*walk(), checkpoint=tmp_path), run(*walk()))


def test_a_full_disk_leaves_the_last_save(tmp_path):
    def fill_up():
        if saved(tmp_path) == 18:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    def writer():
        with pytest.raises(OSError, match="The same call resumes it"):
            run(*walk(fill_up), checkpoint=tmp_path, checkpoint_interval=0)

    process = forked(writer)
    process.join()
    assert (process.exitcode, saved(tmp_path)) == (0, 18)
    assert not list(tmp_path.rglob("*.tmp"))
    assert_same(run(*walk(), checkpoint=tmp_path), run(*walk()))


def test_a_run_that_failed_at_once_leaves_the_folder_free(tmp_path):
    with pytest.raises(ZeroDivisionError):
        run(*walk(lambda: 1 / 0), checkpoint=tmp_path)
    assert run(*walk(shape=2), checkpoint=tmp_path).posterior["x"].shape == (2, 20, 2)


@pytest.mark.slow
@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_disk_that_fills_up_at_any_write(call, tmp_path, monkeypatch):
    model, step = walk()
    options = {"tune": 0, "chains": 1, "checkpoint_interval": 0}
    expected, real = run(model, step, 2, **options), getattr(os, call)
    for room in count():
        calls = count()

        def fill_up(*args, calls=calls, room=room):
            if next(calls) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(*args)

        folder = tmp_path / str(room)
        with monkeypatch.context() as patch:
            patch.setattr(os, call, fill_up)
            try:
                run(model, step, 2, checkpoint=folder, **options)
                break
            except OSError as error:
                assert error.errno == errno.ENOSPC
        assert not list(folder.rglob("*.tmp"))
        assert_same(run(model, step, 2, checkpoint=folder, **options), expected)
    assert room > 5

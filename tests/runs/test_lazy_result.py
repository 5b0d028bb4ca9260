"""A result keeps its own draws or raises, and a read-only checkpoint opens."""

import copy
import ctypes
import os
import pickle
import shutil

import numpy as np
import pytensor
import pytest

from pymc_pcn.runs import CheckpointError
from tests.runs.support import INTERPRETED, assert_same, contents, forked, run, walk

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")

each_copy = pytest.mark.parametrize(
    "duplicate",
    [lambda x: x, lambda x: x.copy(), copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))],
    ids=["itself", "copy", "deepcopy", "pickle"],
)


@pytest.fixture(autouse=True, scope="module")
def interpreted():
    with pytensor.config.change_flags(**INTERPRETED):
        yield


@each_copy
def test_another_run_in_the_same_folder(duplicate, tmp_path):
    first = duplicate(run(*walk(), checkpoint=tmp_path / "run"))
    shutil.rmtree(tmp_path / "run")
    run(*walk(), checkpoint=tmp_path / "run", random_seed=6)
    for variable in (first.posterior["x"], first.posterior["x"][1, 3], first.sample_stats["size"]):
        with pytest.raises(CheckpointError, match="now holds other draws"):
            variable.load()


def test_an_older_copy_of_the_same_run(tmp_path):
    run(*walk(), 5, checkpoint=tmp_path / "run")
    shutil.copytree(tmp_path / "run", tmp_path / "backup")
    longer = run(*walk(), checkpoint=tmp_path / "run")
    shutil.copytree(tmp_path / "backup", tmp_path / "run", dirs_exist_ok=True)
    with pytest.raises(CheckpointError, match="now holds other draws"):
        longer.posterior["x"].load()


def test_a_folder_moved_away_and_back(tmp_path):
    idata = run(*walk(), checkpoint=tmp_path / "run")
    (tmp_path / "run").rename(tmp_path / "moved")
    with pytest.raises(CheckpointError, match=r"is missing.*Put it back"):
        idata.posterior["x"].load()
    (tmp_path / "moved").rename(tmp_path / "run")
    assert_same(idata, run(*walk()))


@each_copy
def test_a_result_outlives_an_extension_and_a_change_of_directory(duplicate, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = duplicate(run(*walk(), checkpoint="run"))
    run(*walk(), 70, checkpoint="run")
    monkeypatch.chdir(tmp_path / "run" / "state")
    run(*walk(), checkpoint="run", random_seed=6)
    assert_same(first, run(*walk()))


def test_a_loaded_result_needs_no_folder(tmp_path):
    idata = run(*walk(), checkpoint=tmp_path / "run")
    idata = idata.load()
    shutil.rmtree(tmp_path / "run")
    assert_same(pickle.loads(pickle.dumps(idata)), run(*walk()))


@pytest.fixture
def archive(tmp_path):
    """A finished run of 20 draws."""
    run(*walk(), checkpoint=tmp_path / "run")
    return tmp_path / "run"


def obey_permissions():
    """Root gives up its capabilities. As another user it could not read a private checkout."""
    if os.geteuid() == 0:
        version_3, this_thread = 0x20080522, 0
        header, none = (ctypes.c_uint32 * 2)(version_3, this_thread), (ctypes.c_uint32 * 6)()
        assert ctypes.CDLL(None).capset(header, none) == 0


def as_a_reader(folder, check, file_mode=0o444):
    """Call `check` in a process that may not write to `folder`."""

    def reader():
        obey_permissions()
        with pytest.raises(PermissionError):
            (folder / "probe").touch()
        check()

    for path in (folder, *folder.rglob("*")):
        path.chmod(0o555 if path.is_dir() else file_mode)
    before = contents(folder)
    process = forked(reader)
    process.join()
    assert process.exitcode == 0 and contents(folder) == before


@pytest.mark.parametrize("state", ["as written", "no lock", "no metadata", "writable files"])
def test_a_finished_run_opens_read_only(archive, state):
    problem = walk()
    expected = {count: run(*problem, count) for count in (20, 7)}
    if state == "no lock":
        (archive / "pymc_pcn.lock").unlink()
    elif state != "as written":
        (archive / "draws.zarr/.zmetadata").unlink()

    def check():
        for count, idata in expected.items():
            assert_same(run(*problem, count, checkpoint=archive), idata)

    as_a_reader(archive, check, 0o666 if state == "writable files" else 0o444)


def test_a_read_only_folder_cannot_take_draws(archive):
    def check():
        with pytest.raises(CheckpointError, match=r"read-only.*20 of the 30 draws.*draws=20"):
            run(*walk(), 30, checkpoint=archive)
        with pytest.raises(CheckpointError, match=r"read-only.*holds no run"):
            run(*walk(), checkpoint=archive / "new" / "run")

    as_a_reader(archive, check)


@pytest.mark.parametrize("other", ["reads", "writes"])
def test_readers_share_a_folder_with_readers_only(archive, other):
    import fcntl

    def check():
        with (archive / "pymc_pcn.lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH if other == "reads" else fcntl.LOCK_EX)
            if other == "reads":
                assert np.isfinite(run(*walk(), checkpoint=archive).posterior["x"]).all()
            else:
                with pytest.raises(CheckpointError, match="in use"):
                    run(*walk(), checkpoint=archive)

    as_a_reader(archive, check)

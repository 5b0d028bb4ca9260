"""Numba's cache on disk never gives stale or foreign machine code, and never ends a run."""

import errno
import importlib
import runpy
import shutil
import sys
from pathlib import Path

import pytest
from numba.core import caching

from pymc_pcn.moves.kernels import crank_nicolson, loop, marginal
from pymc_pcn.moves.kernels.loop import compiled_loop
from pymc_pcn.numerics import compiling

MODULE = """
from pymc_pcn.numerics.compiling import compile_cached

@compile_cached
def double(x):
    return 2 * x
"""


def test_kernels_have_their_own_index():
    loops = [compiled_loop(kernel.propose) for kernel in (crank_nicolson, marginal)]
    assert len({each._cache._cache_file.file._index_name for each in loops}) == 2


def test_a_kernel_from_outside_the_package_is_not_cached(monkeypatch):
    monkeypatch.setattr(loop, "compile_cached", None)
    monkeypatch.setattr(loop.numba, "njit", lambda *_, **options: lambda function: options)
    assert compiled_loop.__wrapped__(lambda *_: 0.0) == {"error_model": "numpy"}


def test_a_build_filed_under_another_key_is_not_loaded(tmp_path, monkeypatch):
    """The files are as two processes leave them, each having taken its build for the first."""
    (tmp_path / "racing.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("racing")
    assert module.double(3) == 6 and module.double(0.25) == 0.5
    integers, floats = sorted(Path(module.double.stats.cache_path).glob("*.nbc"))
    shutil.copy(floats, integers)
    double = importlib.reload(module).double
    assert double(2**53 + 1) == 2**54 + 2 and double(0.25) == 0.5
    assert sum(double.stats.cache_hits.values()) == 1


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives `double` as a new process would find it."""

    def load(source=MODULE):
        path = tmp_path / "doubling.py"
        if not path.exists() or path.read_text() != source:  # older Numbas go by the file's time
            path.write_text(source)
        sys.modules.pop("doubling", None)
        return importlib.import_module("doubling").double

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    yield load
    del sys.modules["doubling"]


def fill_the_disk(*args, **keywords):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    "owner, name",
    [(caching.IndexDataCacheFile, "_open_for_write"), (caching._CacheLocator, "ensure_cache_path")],
)
def test_a_full_disk(load, monkeypatch, owner, name):
    double = load()
    monkeypatch.setattr(owner, name, fill_the_disk)
    assert double(3) == 6


DAMAGE = {
    "emptied": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbled": lambda content: content[::-1],
    "one name changed": lambda content: content.replace(b"double", b"dou\0le"),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_replaced(load, pattern, damage):
    double = load()
    double(3)
    [path] = Path(double.stats.cache_path).glob(pattern)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    for n_hits in (0, 1):
        double = load()
        assert double(3) == 6 and double.stats.cache_hits.total() == n_hits


def test_a_failed_write_does_not_revive_the_old_build(load, monkeypatch):
    """The index is written, but the build is not. Numba's key leaves out constants."""
    assert load()(3) == 6
    tripling = MODULE.replace("2 * x", "3.0 * x")
    assert load(tripling)(3) == 9
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", fill_the_disk)
        assert load(tripling.replace("3.0", "40.0"))(3) == 120
    assert load(tripling.replace("3.0", "40.0"))(3) == 120


def test_an_upgrade_of_what_a_function_calls_replaces_its_build(tmp_path):
    (tmp_path / "numerics").mkdir()
    copy = shutil.copy(compiling.__file__, tmp_path / "numerics")
    caller, callee = tmp_path / "caller.py", tmp_path / "callee.py"
    caller.write_text("def outer(x):\n    return inner(x)\n")
    for factor, n_hits in [(2, 0), (2, 1), (3, 0)]:
        callee.write_text(f"import numba\ndef inner(x):\n    return {factor} * x\n")
        compile_cached = runpy.run_path(copy)["compile_cached"]
        names = {"__name__": __name__}
        for path, name in ((callee, "inner"), (caller, "outer")):
            exec(compile(path.read_text(), path, "exec"), names)
            names[name] = compile_cached(names[name])
        assert names["outer"](1) == factor and names["outer"].stats.cache_hits.total() == n_hits


def test_a_function_that_moves_leaves_no_old_builds(load):
    for n_lines in range(3):
        double = load("\n" * n_lines + MODULE)
        assert double(3) == 6
    assert len(list(Path(double.stats.cache_path).glob("*.nb?"))) == 2

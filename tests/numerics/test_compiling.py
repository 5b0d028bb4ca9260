"""Numba's cache on disk never hands one kernel another's machine code."""

import importlib
import shutil
from pathlib import Path

from pymc_pcn.kernels import crank_nicolson, marginal
from pymc_pcn.kernels.loop import compiled_loop

MODULE = """
from pymc_pcn.numerics.compiling import compile_cached

@compile_cached
def double(x):
    return 2 * x
"""


def test_kernels_have_their_own_index():
    loops = [compiled_loop(kernel.propose) for kernel in (crank_nicolson, marginal)]
    assert len({loop._cache._impl.filename_base for loop in loops}) == 2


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

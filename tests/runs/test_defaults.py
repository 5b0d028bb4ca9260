"""Where `sample` departs from `pm.sample`, it says so."""

import inspect
from pathlib import Path

import pymc as pm
import pytest

import pymc_pcn as pcn

MANUAL = (Path(__file__).parents[2] / "docs" / "long-runs.md").read_text("utf-8")


def test_tune_is_1000_whatever_the_step_asks_for():
    with pm.Model():
        pm.Normal("x")
        step = pm.Metropolis(compile_kwargs={"mode": "FAST_COMPILE"})
        step.default_tune_steps = 5
        options = {"chains": 1, "random_seed": 1, "quiet": True, "discard_tuned_samples": False}
        assert pcn.sample(1, step=step, **options).warmup_posterior.sizes["draw"] == 1000
    for text in (pcn.sample.__doc__, MANUAL):
        assert "default_tune_steps" in text and "1000" in text


@pytest.mark.parametrize(
    "keyword", ["tune", "blas_cores", "mp_ctx", "initvals", "progressbar", "quiet", "idata_kwargs"]
)
def test_each_keyword_that_differs_is_described(keyword):
    assert f"\n{keyword} : " in inspect.getdoc(pcn.sample)
    assert f"\n| `{keyword}` |" in MANUAL

"""What is particular to EllipticalSlice. The harness has its other checks of exactness."""

import inspect
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import pymc_pcn as pcn
from pymc_pcn.steps.families import PriorStep
from tests import harness
from tests.steps.test_exactness import CASES


def test_its_keywords_are_those_of_pcn_mv_less_the_step_size():
    expected = dict(inspect.signature(pcn.PCN_MV).parameters)
    del expected["beta"], expected["target_accept"]
    assert dict(inspect.signature(pcn.EllipticalSlice).parameters) == expected


@pytest.mark.parametrize("value", [0.5, None])
@pytest.mark.parametrize("keyword", ["beta", "target_accept"])
def test_a_step_size_is_refused(keyword, value):
    with pytest.raises(TypeError, match=f"`{keyword}` does not apply to EllipticalSlice"):
        pcn.EllipticalSlice(**{keyword: value})


def test_a_cap_that_is_often_reached_stays_exact():
    class ThreeTries(PriorStep):
        name = "three_tries"
        kernel = replace(pcn.EllipticalSlice.kernel, n_uniforms=4)

    idata = harness.check(CASES["skewed"](), partial(ThreeTries, substeps=5), draws=10_000)
    assert idata.sample_stats["acceptance_rate"].mean() < 0.9
    assert idata.sample_stats["n_evals"].max() == 3 * 5
    assert (idata.sample_stats["beta"] == 1).all()


def test_n_evals_counts_every_solve():
    calls, counts = [], []

    def through(matrix):
        return pcn.black_box(lambda x: calls.append(1) or np.tanh(matrix @ x), shape=len(matrix))

    model = harness.conjugate(through=through).model
    step, point = pcn.EllipticalSlice(substeps=1, model=model, rng=1), model.initial_point()
    point, _ = step.step(point)
    calls.clear()
    for _ in range(120):
        point, (stats,) = step.step(point)
        counts.append(stats["n_evals"])
    assert sum(counts) == len(calls)
    assert np.mean(counts[-15:]) > 1  # so some transitions shrank their bracket


def test_a_good_run_is_healthy():
    model = CASES["conjugate"]().model
    step = pcn.EllipticalSlice(model=model)
    idata = harness.sample(model, step, draws=1000, chains=2)
    assert pcn.health(idata).findings == []
    assert (idata.sample_stats["beta"] == 1).all()
    assert idata.sample_stats["acceptance_rate"].mean() > 0.95

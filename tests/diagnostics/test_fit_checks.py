"""Chains can find different modes, and `health` says what went wrong with a fit or a solver."""

from functools import partial

import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn
from tests.harness import PYTHON_ROUTE, sample, table


def findings(idata):
    return {finding.kind: finding for finding in pcn.health(idata).findings}


def two_wells(wrap):
    """Both signs explain the first reading, and only the positive one the second."""
    with pm.Model() as model:
        outputs = wrap(lambda f: (f**2)[[0, 0]] * [1, 0] + f[[0, 0]] * [0, 0.1])
        pm.Normal("y", outputs(pm.Normal("f", shape=1)), 0.01, observed=[1.0, 0.1])
    return model


@pytest.mark.parametrize("wrap", [partial(pcn.black_box, shape=2), lambda function: function])
def test_each_chain_searches_from_its_own_draw_of_the_prior(wrap):
    model = two_wells(wrap)
    step = pcn.PCN_MV(model=model, substeps=1, **PYTHON_ROUTE)
    idata = sample(model, step, draws=100, tune=30, chains=12)
    signs, found = np.sign(table(idata, "f").mean(axis=(1, 2))), findings(idata)
    assert set(signs) == {-1, 1}
    lost = ", ".join(map(str, np.flatnonzero(signs < 0)))
    assert f"{lost} may be caught" in found["different_levels"].problem
    if "chi_square" in idata.sample_stats:
        assert f"{lost} ha" in found["large_misfit"].problem


def test_initvals_say_where_the_search_starts():
    model = two_wells(partial(pcn.black_box, shape=2))
    keywords = {"draws": 100, "tune": 30, "chains": 6, "initvals": {"f": np.array([-0.5])}}
    idata = sample(model, pcn.PCN_MV(model=model, substeps=1), **keywords)
    assert table(idata, "f").max() < 0 and "different_levels" not in findings(idata)
    assert "for 2 Gaussian observations" in findings(idata)["large_misfit"].problem


def test_chi_square_is_that_of_the_draw():
    covariance = np.array([[1.0, 0.6], [0.6, 2.0]])
    with pm.Model() as model:
        box, f = pcn.black_box(np.sin, 2), pm.Normal("f", shape=2)
        pm.Normal("y", box(f), pm.LogNormal("noise"), observed=np.ones((3, 2)))
        pm.MvNormal("w", box(2 * f), covariance, observed=np.zeros(2))
        pm.Poisson("counts", pm.math.exp(f), observed=[1, 2])
        idata = sample(model, pcn.PCN_MV(), draws=10, tune=10)
    f, noise = table(idata, "f")[0], table(idata, "noise")[0]
    expected = 3 * np.sum(((1 - np.sin(f)) / noise) ** 2, axis=1)
    expected += np.sum(np.sin(2 * f) @ np.linalg.inv(covariance) * np.sin(2 * f), axis=1)
    np.testing.assert_allclose(idata.sample_stats["chi_square"][0], expected)
    assert (idata.sample_stats["n_observations"] == 8).all()


MATRIX = np.random.default_rng(0).normal(size=(10, 80)) / 9


@pytest.mark.parametrize(
    ("solve", "keywords", "cause"),
    [
        (lambda f: np.round(MATRIX @ f, 1), {}, "the solver is noisy"),
        (lambda f: MATRIX @ f + 0.1 * f[:10] ** 2, {}, "nonlinear"),
        (lambda f: MATRIX @ f, {"tuning_solves": 70}, "no solves left"),
    ],
)
def test_the_cause_of_a_poor_prediction_is_named(solve, keywords, cause):
    with pm.Model() as model:
        box = pcn.black_box(solve, 10)
        pm.Normal("y", box(pm.Normal("f", shape=80)), 0.02, observed=np.zeros(10))
        idata = sample(model, pcn.PCN_MV(substeps=3, **keywords), draws=100, tune=240)
    assert cause in findings(idata)["unpredictable_solver"].problem

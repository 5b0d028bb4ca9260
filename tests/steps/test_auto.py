"""`auto` chooses from a model's structure, and says what it chose."""

import logging
import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn
from tests.harness import PYTHON_ROUTE, sample


def test_a_gradient_decides_the_step(caplog):
    for wrap, kind in ((lambda f: f, pcn.InfHMC), (pcn.black_box(np.sin, 3), pcn.PCN_MV)):
        with pm.Model() as model:
            pm.Normal(
                "y", wrap(pm.Normal("f", shape=3)), pm.HalfNormal("noise"), observed=[1, 0, 1]
            )
        with caplog.at_level(logging.INFO, logger="pymc"), warnings.catch_warnings():
            warnings.simplefilter("error")
            step = pcn.auto(model=model, substeps=3, **PYTHON_ROUTE)
        assert type(step) is kind and f"auto: {kind.__name__}" in caplog.text
        assert step.var_names == ("f", "noise_log__") and step.settings["substeps"] == 3


def test_a_centred_effect_in_a_second_predictor_joins_the_block():
    """As a hyperparameter it would form a funnel with its spread."""
    for spread, is_in_block in ((lambda: 1.0, False), (lambda: pm.HalfNormal("sd"), True)):
        with pm.Model():
            noise = pm.math.exp(pm.Normal("s", 0, spread(), shape=4))[np.arange(20) % 4]
            pm.Normal("y", pm.Normal("f", shape=20), noise, observed=np.ones(20))
            assert pcn.auto(**PYTHON_ROUTE).var_names[0] == ("s" if is_in_block else "f")


def test_many_effects_with_another_prior_may_be_all_of_a_second_predictor():
    with pm.Model():
        noise = pm.math.exp(pm.Normal("level")) * pm.Gamma("w", 5, 5, shape=120)
        pm.Normal("y", pm.Normal("f", shape=20)[np.arange(120) % 20], noise, observed=np.ones(120))
        assert isinstance(pcn.auto(**PYTHON_ROUTE), pcn.InfHMC)


def test_the_search_for_the_mode_stays_out_of_a_funnel_among_the_hyperparameters():
    """The noise levels are alike, so the density grows without bound as `tau` falls."""
    rng, rows = np.random.default_rng(0), np.arange(240)
    with pm.Model() as model:
        noise = pm.LogNormal("noise", pm.Normal("level"), pm.HalfNormal("tau"), shape=8)
        mean = pm.Normal("f", shape=41)[rows % 41]
        pm.Normal("y", mean, noise[rows % 8], observed=rng.normal(size=240))
        step = pcn.auto()
    step.setup_chain(rng, 10, 0)
    point = model.initial_point()
    for _ in range(7):
        point = step.step(point)[0]
    assert isinstance(step, pcn.InfHMC) and np.exp(point["tau_log__"]) > 0.05


def test_it_takes_all_that_is_tied_to_the_field_and_nothing_else():
    with pm.Model() as model:
        scales = pm.HalfNormal("scales", pm.HalfNormal("top"), shape=15)
        pm.Normal(
            "y",
            pm.Normal("f", 0, scales, shape=(3, 15)) + pm.Bernoulli("k", 0.5),
            observed=np.ones((3, 15)),
        )
        pm.Poisson("count", pm.Gamma("apart", 2, 1), observed=3)
        assert set(pcn.auto(**PYTHON_ROUTE).var_names) == {"f", "scales_log__", "top_log__"}
        assert pcn.auto(hyper=["apart"], **PYTHON_ROUTE).var_names == ("f", "apart_log__")
        idata = sample(model, pcn.auto(**PYTHON_ROUTE), draws=5, tune=0)
    assert set(idata.posterior.data_vars) == {"f", "scales", "top", "k", "apart"}


@pytest.mark.parametrize("has_intercept", [False, True])
def test_it_does_not_split_a_model_and_warns_of_a_large_variable_left(has_intercept):
    with pm.Model() as model:
        u = pm.Dirichlet("u", np.ones(30))
        pm.Normal("y", u + (pm.Normal("b") if has_intercept else 0), observed=np.zeros(30))
        with pytest.warns(UserWarning, match="largest variable, 'u', is left to PyMC") as caught:
            assert isinstance(step := pcn.auto(**PYTHON_ROUTE), pm.NUTS)
        assert caught[0].filename == __file__
    assert "tree_depth" in sample(model, step, draws=3, tune=3, **PYTHON_ROUTE).sample_stats


def test_a_name_that_numpy_would_take_for_a_dtype():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("s(x, m=2)", shape=2), observed=[0, 1])
    idata = sample(model, pcn.auto(model=model, **PYTHON_ROUTE), draws=3, tune=0)
    assert "s(x, m=2)" in idata.posterior

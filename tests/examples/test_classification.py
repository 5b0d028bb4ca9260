"""The classification models of the paper."""

import arviz as az
import pytest

import pymc_pcn as pcn
from examples.classification import build_model, load
from tests.harness import sample


@pytest.mark.costly
@pytest.mark.parametrize("step", [pcn.PCN_MV, pcn.PCNL_V])
@pytest.mark.parametrize("name", [pytest.param("pima", marks=pytest.mark.slow), "ripley"])
def test_the_defaults_converge_on_real_data(name, step):
    model, _ = build_model(load(name))
    idata = sample(model, step(model=model), draws=1000, tune=1000, chains=2)
    assert az.rhat(idata, var_names=["f"])["f"].max() < 1.02
    assert az.ess(idata, var_names=["f"])["f"].min() > 400

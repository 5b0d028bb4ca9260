"""Missing responses that nothing reads are left out of the chain, and drawn after each draw."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pcn as pcn
from tests.harness import PYTHON_ROUTE, Case, check, posterior_of, sample, weighted_moments

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

COUNTS = np.ma.masked_equal([31, 40, -1, -1], -1)


def forecast(likelihood=pm.Poisson, *others):
    with pm.Model() as model:
        steps = pm.Normal("steps", [3.5, 0, 0, 0], 0.3)
        likelihood("y", pt.exp(steps.cumsum()), *others, observed=COUNTS)
    return model


def test_a_forecast_of_counts_has_its_known_moments():
    axis = np.linspace(2, 5, 301)
    first, second = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    weights = 31 * first + 40 * second - np.exp(first) - np.exp(second)
    weights -= ((first - 3.5) ** 2 + (second - first) ** 2) / 0.18
    growth = np.exp(0.045 * np.array([1, 2]))
    rates = np.exp(second)[:, None] * growth
    mean, between = weighted_moments(rates, weights)
    within, _ = weighted_moments(rates + rates**2 * (growth**2 - 1), weights)
    case = Case(forecast(), {"y_unobserved": (mean, between + within)})
    step = pcn.auto(model=case.model)
    idata = check(case, lambda: step, draws=3000, least_ess=1000)
    assert len(step.vars) == 2 and not posterior_of(step).is_conditional
    assert (idata.posterior["y"][..., 2:] == idata.posterior["y_unobserved"].values).all()


def test_a_bounded_response_is_drawn_in_its_transformed_space():
    model = forecast(pm.Gamma, 2.0)
    draws = sample(model, pcn.auto(model=model, **PYTHON_ROUTE), draws=400, tune=60).posterior
    shapes = np.exp(draws["steps"].values.cumsum(axis=-1))[..., 2:]
    scores = (draws["y_unobserved"].values - shapes / 2) / np.sqrt(shapes / 4)
    assert abs(scores.mean()) < 4 / np.sqrt(scores.size) and abs(scores.var() - 1) < 0.25


@pytest.mark.parametrize("reader", [pm.Potential, lambda name, x: pm.Normal(name, x, observed=1)])
def test_one_that_something_reads_stays_in_the_chain(reader):
    with forecast() as model:
        reader("later", -0.1 * model["y"].sum())
        assert pcn.auto(**PYTHON_ROUTE).var_names == ("steps",)


def test_a_split_by_name_is_kept():
    with forecast(pm.Normal) as model:
        assert posterior_of(pcn.InfHMC(**PYTHON_ROUTE)).n_stored == 4
        assert posterior_of(pcn.InfHMC(model.free_RVs, **PYTHON_ROUTE)).n_stored == 6
    with forecast() as model:
        assert pcn.InfHMC(["steps"], **PYTHON_ROUTE).var_names == ("steps",)
        assert len(pcn.InfHMC(model.free_RVs, **PYTHON_ROUTE).var_names) == 2


def test_a_rate_that_cannot_be_drawn_counts_as_a_failure():
    with pm.Model() as model:
        f = pm.Normal("f", means := np.array([3.5, 3.5, 3.5, 60]), 0.1, initval=np.ones(4))
        pm.Poisson("y", pt.exp(f), observed=COUNTS)
    step, point = pcn.auto(model=model, **PYTHON_ROUTE), model.initial_point()
    assert step.step(point | {"f": means})[1][0]["n_failed"] == 1

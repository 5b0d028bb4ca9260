"""Posteriors that are hard to fit, and what tuning spends."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_pcn as pcn
from tests import harness
from tests.harness import PYTHON_ROUTE, Case, check, sample, table


def linear(operator, noise, has_gradient):
    y = operator @ np.random.default_rng(1).normal(size=operator.shape[1])
    vjp = (lambda f, cotangent: cotangent @ operator) if has_gradient else None
    with pm.Model() as model:
        solve = pcn.black_box(lambda f: operator @ f, len(operator), vjp=vjp)
        pm.Normal("y", solve(pm.Normal("f", shape=operator.shape[1])), noise, observed=y)
    n = operator.shape[1]
    return Case(model, {"f": harness.linear_posterior(np.zeros(n), np.eye(n), operator, y, noise)})


@pytest.mark.parametrize("has_gradient", [False, True])
@pytest.mark.parametrize(
    ("operator", "noise"),
    [
        (np.array([[5000.0, 0, 0], [0, 100, 100]]), 1),
        (np.random.default_rng(0).normal(size=(5, 10)), 1e-6),
    ],
    ids=["one sharp direction", "tiny noise"],
)
def test_a_linear_model_gives_nearly_independent_draws(operator, noise, has_gradient):
    step = partial(pcn.PCN_MV, substeps=1)
    check(linear(operator, noise, has_gradient), step, draws=1000, tune=300, least_ess=450)


@pytest.mark.parametrize("size", [40, 200])
def test_the_reference_follows_a_noise_level_inside_the_likelihood(size):
    """With as many values as readings, the noise could hardly move if the field were held."""
    y = np.random.default_rng(0).normal(0, 1.1, size)
    with pm.Model() as model:
        noise = pm.LogNormal("noise", -1, 0.7)
        squares = pt.sum((y - pm.Normal("f", shape=size)) ** 2)
        pm.Potential("y", -squares / (2 * noise**2) - size * pt.log(noise))
    grid = np.linspace(-6, 1, 2001)
    log_weights = stats.norm.logpdf(y, 0, np.sqrt(1 + np.exp(2 * grid))[:, None]).sum(axis=1)
    truth = harness.weighted_moments(
        np.exp(grid)[:, None], log_weights + stats.norm.logpdf(grid, -1, 0.7)
    )
    step = partial(pcn.InfHMC, substeps=1, **PYTHON_ROUTE)
    idata = check(Case(model, {"noise": truth}), step, draws=1000, tune=210, least_ess=400)
    assert idata.sample_stats["hyper_acceptance_rate"].mean() > 0.7


@pytest.mark.parametrize("step", [pcn.PCN_MV, pcn.InfHMC])
def test_tuning_spends_no_more_than_the_draws(step):
    x = np.linspace(0, 1, 30)
    with pm.Model() as model:
        cov = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern52(1, ls=pm.LogNormal("ell", -1, 0.5))
        f = pcn.KLPrior("f", pcn.DenseBasis(cov, x))
        pm.Poisson(
            "y", pt.exp(f), observed=np.random.default_rng(0).poisson(np.exp(2 + np.sin(6 * x)))
        )
        idata = sample(model, step(**PYTHON_ROUTE), draws=50, tune=500, discard_tuned_samples=False)
    # The median leaves out the gradients of the few fits, each far cheaper than a move.
    before, after = (np.median(idata[g + "sample_stats"]["n_evals"]) for g in ("warmup_", ""))
    assert before <= after


def test_substeps_do_not_rise_where_another_step_sets_the_pace():
    with pm.Model() as model:
        level = pm.Laplace("level", 0, 10)
        pm.Normal("y", pm.Normal("f", 0, 10, shape=3) + level, 0.01, observed=np.zeros(3))
        steps = [pcn.PCN_MV(hyper=[], **PYTHON_ROUTE), pm.Metropolis([level], **PYTHON_ROUTE)]
        idata = sample(model, steps, draws=100, tune=210)
    assert harness.effective_size(table(idata, "level")) < 20
    assert idata.sample_stats["n_evals"].max() <= 8

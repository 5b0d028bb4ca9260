"""The factor of an `LKJCholeskyCov` moves in coordinates of its own, and stays exact."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_pcn as pcn
from pymc_pcn.reading.hyper_space import HyperSpace
from tests.harness import PYTHON_ROUTE, Case, check, weighted_moments

Y = np.array([[1.2, -0.8, 0.9, -1.5, 0.3, 1.1], [0.5, -0.2, 0.1, -0.6, 0.3, 0.4]])


def correlated_effects(prefix=""):
    with pm.Model(prefix) as model:
        sds = pm.LogNormal.dist(-1, 0.8, shape=2)
        chol, *_ = pm.LKJCholeskyCov("chol", n=2, eta=2.0, sd_dist=sds)
        pm.Normal("y", chol @ pm.Normal("z", shape=(2, 6)), 0.5, observed=Y)
        pm.Deterministic("logs", pm.math.log(pm.math.stack([chol[0, 0], chol[1, 1]])))
        pm.Deterministic("below", chol[1, 0])
    logs = np.linspace(-5, 2, 60)
    a, b, rho = (x.ravel() for x in np.meshgrid(logs, logs, np.linspace(-0.99, 0.99, 100)))
    across = rho * np.exp(a + b)
    spread = np.array([[np.exp(2 * a) + 0.25, across], [across, np.exp(2 * b) + 0.25]]).T
    weights = stats.norm.logpdf([a, b], -1, 0.8).sum(axis=0) + np.log(1 - rho**2)
    weights -= (
        3 * np.linalg.slogdet(spread)[1] + (np.linalg.inv(spread) * (Y @ Y.T)).sum((1, 2)) / 2
    )
    values = {"logs": np.c_[a, b + np.log(1 - rho**2) / 2], "below": np.c_[rho * np.exp(b)]}
    return Case(model, {model.name_for(k): weighted_moments(x, weights) for k, x in values.items()})


def run():
    step = partial(pcn.InfHMC, substeps=1, **PYTHON_ROUTE)
    check(correlated_effects(), step, draws=1500, tune=210, least_ess=300)


@pytest.mark.slow
def test_correlated_effects_match_quadrature():
    run()


@pytest.mark.costly
def test_leaving_out_the_jacobian_fails(monkeypatch):
    monkeypatch.setattr(HyperSpace, "log_jacobian", lambda self, hyper: 0.0)
    with pytest.raises(AssertionError):
        run()


def test_a_larger_factor_beside_another_variable():
    with pm.Model() as model:
        pm.HalfNormal("s", shape=2)
        pm.LKJCholeskyCov("chol", n=4, eta=2.0, sd_dist=pm.Exponential.dist(1, shape=4))
    point = model.initial_point()
    space, hyper = (
        HyperSpace(model, model.free_RVs, point),
        np.random.default_rng(0).normal(size=12),
    )
    np.testing.assert_allclose(space.of(space.put(point, hyper)), hyper)

    def values(x):
        return np.concatenate([*space.put(point, x).values()])

    jacobian = [(values(hyper + step) - values(hyper - step)) / 2e-6 for step in 1e-6 * np.eye(12)]
    assert space.log_jacobian(hyper) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)

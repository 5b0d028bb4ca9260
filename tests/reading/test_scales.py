"""Scales whose priors are level at zero move in bent coordinates, and stay exact."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_pcn as pcn
from pymc_pcn.reading.hyper_space import HyperSpace
from pymc_pcn.reading.knees import KNEE
from pymc_pcn.references.scales import Scales
from tests.harness import PYTHON_ROUTE, Case, check, weighted_moments

Y = np.array([0.9, -0.4, 0.3, -1.2, 0.1, 0.6])


def test_only_a_fixed_prior_that_is_level_at_zero_has_a_knee():
    with pm.Model() as model:
        s = pm.Exponential("s", [2.0, 0.1])
        pm.LKJCholeskyCov("chol", n=2, eta=2.0, sd_dist=pm.Exponential.dist(4))
        pm.LogNormal("log_normal")
        pm.Gamma("gamma", 2, 1)
        pm.HalfFlat("flat")
        pm.HalfNormal("nested", s[0])
        pm.HalfNormal("from_data", pm.Data("sigma", 1.0))
        pm.HalfNormal("plain", default_transform=None)
    scales = HyperSpace(model, model.free_RVs, model.initial_point()).scales
    assert scales.places.tolist() == [0, 1, 2, 4]
    np.testing.assert_allclose(np.exp(scales.knees), KNEE / np.array([2, 0.1, 4, 4]), rtol=1e-6)


@pytest.mark.parametrize("law", [stats.halfnorm(0, 7), stats.expon(0, 0.01)])
def test_the_usual_priors_become_nearly_normal(law):
    scores = np.linspace(-4, 2.5, 50)
    scales = Scales(np.arange(50), np.full(50, np.log(KNEE / law.pdf(0))))
    logs = np.log(law.ppf(stats.norm.cdf(scores)))
    np.testing.assert_allclose(scales.to_logs(scales.from_logs(logs)), logs)
    plain, bent = (1 - np.corrcoef(scores, x)[0, 1] for x in (logs, scales.from_logs(logs)))
    assert bent < plain / 10


def run(**route):
    """The data do not rule out a scale of zero."""
    with pm.Model() as model:
        sd = pm.HalfNormal("sd")
        pm.Normal("y", sd * pm.Normal("z", shape=Y.size), 0.7, observed=Y)
        pm.Deterministic("log_sd", pm.math.log(sd))
    logs = np.linspace(-14, 2.5, 4000)[:, None]
    likelihood = stats.norm.logpdf(Y, 0, np.hypot(np.exp(logs), 0.7)).sum(axis=1)
    weights = likelihood + (logs - np.exp(2 * logs) / 2)[:, 0]
    case = Case(model, {"log_sd": weighted_moments(logs, weights)})
    check(case, partial(pcn.InfHMC, substeps=1, **route), draws=1500, tune=210, least_ess=300)


@pytest.mark.parametrize("route", [{}, PYTHON_ROUTE])
def test_a_scale_matches_quadrature(route):
    run(**route)


@pytest.mark.costly
def test_leaving_out_the_jacobian_fails(monkeypatch):
    monkeypatch.setattr(Scales, "slopes", lambda self, hyper: np.ones(hyper.size))
    on_tape = Scales.on_tape
    monkeypatch.setattr(Scales, "on_tape", lambda *given: (on_tape(*given)[0], given[1][:1] * 0))
    with pytest.raises(AssertionError, match="log_sd"):
        run()

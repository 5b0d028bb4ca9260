"""Ordinary models whose arithmetic is awkward: funnels, huge units, and errors at a proposal."""

import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_pcn as pcn
from tests import harness
from tests.harness import PYTHON_ROUTE, Case, check, sample, table

pytestmark = pytest.mark.filterwarnings("ignore:.*cuts off")

Y = np.arange(8) / 4
SCALES = np.linspace(1e-4, 8, 8001)[:, None]
AUTO = partial(pcn.auto, **PYTHON_ROUTE)
SHORT = {"draws": 1000, "tune": 210, "least_ess": 100}


def law_of_scale(prior, y, variance):
    """Of a scale with a Gaussian prior, which the model confines to where it is positive."""
    weights = stats.norm.logpdf(y, 0, np.sqrt(variance)).sum(axis=1) + prior.logpdf(SCALES[:, 0])
    return harness.weighted_moments(SCALES, weights)


@pytest.mark.parametrize("names_the_block", [False, True])
def test_a_noise_level_with_a_gaussian_prior(names_the_block):
    with pm.Model() as model:
        f, v = pm.Normal("f", shape=8), pm.Normal("v", 1, 0.3)
        pm.Normal("y", f, v, observed=Y)
    case = Case(model, {"v": law_of_scale(stats.norm(1, 0.3), Y, 1 + SCALES**2)}, True)
    make = partial(pcn.InfHMC, [f, v], substeps=2) if names_the_block else AUTO
    check(case, make, **SHORT)


def test_a_noise_level_for_each_observation():
    """The density has no bound where the mean meets the data, and the mode no mass."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("f", shape=8), pm.Normal("v", 1, 0.3, shape=8), observed=Y)
    laws = [law_of_scale(stats.norm(1, 0.3), y, 1 + SCALES**2) for y in Y]
    check(Case(model, {"v": np.squeeze(laws).T}, True), partial(AUTO, substeps=2), **SHORT)


@pytest.mark.parametrize("is_covariance", [True, False])
def test_a_prior_that_is_singular_at_the_default_start(is_covariance):
    with pm.Model() as model:
        v = pm.Normal("v")
        if is_covariance:
            f = pm.MvNormal("f", np.zeros(8), cov=np.eye(8) * v)
        else:
            f = pm.MvNormal("f", np.zeros(8), chol=np.eye(8) * v)
        pm.Normal("y", f, 1.0, observed=2 * Y)
        pm.Deterministic("size", abs(v))  # a root may have either sign
    truth = law_of_scale(stats.norm(), 2 * Y, 1 + SCALES ** (2 - is_covariance))
    check(Case(model, {"size": truth}, True), AUTO, **SHORT)


@pytest.mark.parametrize(
    "root", [[[1, 0], [0.5, -2]], [[1, 3], [0.5, 2]], [[1, 3, -1], [0.5, 2, 2]]], ids=str
)
def test_a_constant_chol_of_any_form(root):
    root = np.array(root)
    with pm.Model() as model:
        pm.Normal("y", pm.MvNormal("f", np.zeros(2), chol=root), 2.0, observed=Y[-2:])
        step = AUTO()
    truth = harness.linear_posterior(np.zeros(2), root @ root.T, np.eye(2), Y[-2:], 2.0)
    check(Case(model, {"f": truth}), lambda: step, **SHORT | {"tune": 30})
    assert step._live_chain().reader.reading == 0


DAYS = np.arange(50)
TIMES = 1.7e9 + 86400 * DAYS


@pytest.mark.parametrize("times", [TIMES, 1e9 * TIMES], ids=["seconds", "nanoseconds"])
def test_a_regression_on_times_since_1970(times):
    y = np.random.default_rng(0).normal(3 + 0.1 * DAYS)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 1e4) + pm.Normal("b", 0, 1e4) * times, 1.0, observed=y)
    left, right = np.linalg.qr(np.r_[np.c_[np.ones(50), times], np.eye(2) / 1e4])
    root = np.linalg.inv(right)
    moments = zip(root @ (y @ left[:50]), np.sum(root**2, axis=1), strict=True)
    check(Case(model, dict(zip("ab", moments, strict=True))), AUTO, **SHORT)


def test_counts_on_times_since_1970():
    y = np.random.default_rng(0).poisson(np.exp(0.05 * DAYS))
    with pm.Model() as model:
        slope = pm.Normal("b", 0, 1e4)
        pm.Deterministic("daily", 86400 * slope)
        pm.Poisson("y", pt.exp(pm.Normal("a", 0, 1e6) + slope * TIMES), observed=y)
    daily = np.linspace(0, 0.1, 2001)[:, None]  # the intercept, all but flat, integrates out
    weights = daily[:, 0] * (y @ DAYS) - y.sum() * np.log(np.exp(daily * DAYS).sum(axis=1))
    check(Case(model, {"daily": harness.weighted_moments(daily, weights)}), AUTO, **SHORT)


@pytest.mark.parametrize("has_second_data", [True, False])
def test_a_few_values_of_a_large_field_beside_another_variable(has_second_data):
    with pm.Model() as model:
        f, g = pm.Normal("f", shape=5000), pm.Normal("g", shape=2)
        pm.Deterministic("some", f[:4])
        pm.Normal("z", g, 1.0, observed=Y[-2:])
        if has_second_data:
            pm.Normal("y", f[:3], 1.0, observed=Y[-3:])
        else:
            pm.Potential("y", -pt.sum((f[:3] - Y[-3:]) ** 2) / 2)
    truth = {"some": (np.r_[Y[-3:] / 2, 0], [0.5, 0.5, 0.5, 1]), "g": (Y[-2:] / 2, [0.5, 0.5])}
    check(Case(model, truth), AUTO, **SHORT, var_names=list(truth))


def inverted(f):
    return pt.linalg.inv(pt.diag(pt.sqrt(f + 1)) + 0.1).sum()


@pytest.mark.parametrize(
    ("mode", "has_scale"),
    [(None, False), pytest.param(None, True, marks=pytest.mark.costly), ("FAST_COMPILE", False)],
)
def test_an_error_of_linear_algebra_at_a_proposal_is_a_rejection(mode, has_scale):
    """A scale that is all but known takes the compiled potential out of the compiled loop."""
    with pm.Model() as model:
        f = pm.Normal("f", 0, pm.LogNormal("s", 0, 1e-4) if has_scale else 1, shape=1)
        total = inverted(f) if mode is None else pt.linalg.eigh(pt.diag(inverted(f)[None]))[0][0]
        pm.Normal("y", total, 1.0, observed=1.0)
    grid = np.linspace(-1, 7, 8001)
    weights = stats.norm.logpdf(grid) + stats.norm.logpdf(1, 1 / (np.sqrt(grid + 1) + 0.1))
    case = Case(model, {"f": harness.weighted_moments(grid[:, None], weights)}, True)
    step = partial(pcn.PCN_MV, substeps=2, compile_kwargs=mode and {"mode": mode})
    with pytest.warns(RuntimeWarning, match="the log-density of 'y'"):
        assert check(case, step, **SHORT | {"draws": 3000}).sample_stats["n_failed"].sum() > 10


def test_the_failures_of_a_centred_hsgp_are_explained():
    x = np.linspace(0, 10, 30)[:, None]
    with pm.Model() as model:
        kernel = pm.gp.cov.ExpQuad(1, ls=pm.LogNormal("ls", 0.5, 0.5))
        gp = pm.gp.HSGP(m=[100], c=2, cov_func=kernel, parametrization="centered")
        pm.Normal("y", gp.prior("f", x), 1.0, observed=np.sin(x[:, 0]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = sample(model, AUTO(model=model), 1500, 60)
    [message] = [str(w.message) for w in caught if "cuts off" in str(w.message)]
    assert "'f_hsgp_coeffs'" in message and "underflows" in message
    [finding] = [f for f in pcn.health(idata).findings if f.kind == "failed_solves"]
    assert "noncentered" in finding.remedy and np.isfinite(table(idata, "f")).all()

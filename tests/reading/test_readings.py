"""Graphs that are easy to misread: the step samples the user's model, and checks that it does."""

import logging
import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats

import pymc_pcn as pcn
from pymc_pcn.gaussians.normal import Normal
from pymc_pcn.reading import target
from pymc_pcn.reading.affine import rules
from tests import harness
from tests.harness import PYTHON_ROUTE, Case, check, sample, table

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import pymc.dims as pmd

ROUGHNESS = np.diff(np.eye(100), 2, axis=0)
CURVE = np.sin(np.linspace(0, 3, 100)) + np.random.default_rng(0).normal(0, 0.1, 100)


@pytest.fixture(autouse=True)
def log(caplog):
    caplog.set_level(logging.INFO, logger="pymc")
    return caplog


def on_grid(grid, log_weights):
    return harness.weighted_moments(grid[:, None], log_weights)


def stiff_precision(t):
    return t * (ROUGHNESS.T @ ROUGHNESS) + 1e-6 * np.eye(100)


STIFF = {
    "data": lambda: pm.MvNormal("f", 0, tau=stiff_precision(pm.Data("t", 2e5))),
    "random": lambda: pm.MvNormal("f", 0, tau=stiff_precision(pm.Gamma("t", mu=2e5, sigma=2e2))),
    "batch": lambda: pm.MvNormal("f", 0, tau=stiff_precision(pm.Data("t", 2e5)), shape=(1, 100))[0],
    "inverse": lambda: pm.MvNormal("f", 0, pt.linalg.inv(stiff_precision(pm.Data("t", 2e5)))),
}


@pytest.mark.parametrize("spelling", STIFF)
def test_a_stiff_precision_is_not_inverted_first(spelling, log):
    with pm.Model() as model:
        f = STIFF[spelling]()
        pm.Normal("y", f, 0.1, observed=CURVE)
        pm.Deterministic("bends", (1e3 * ROUGHNESS[::7]) @ f)
    covariance = np.linalg.inv(stiff_precision(2e5) + 100 * np.eye(100))
    mean, bends = covariance @ (100 * CURVE), 1e3 * ROUGHNESS[::7]
    truth = {"f": (mean, covariance), "bends": (bends @ mean, bends @ covariance @ bends.T)}
    check(Case(model, truth), partial(pcn.PCN_MV, **PYTHON_ROUTE), draws=600, tune=120)
    assert "tunes again" not in log.text


def test_a_given_cholesky_factor_is_not_squared_first():
    factor = np.array([[1.0, 0], [1, 1e-9]])
    with pm.Model() as model:
        x = pm.MvNormal("x", 0, chol=pm.Data("factor", factor))
        pm.Deterministic("gap", 1e9 * (x[1] - x[0]))
    check(Case(model, {"gap": (0, 1)}), partial(pcn.PCN, **PYTHON_ROUTE), draws=600, tune=50)


@pytest.mark.costly
def test_a_term_on_a_hyperparameter_alone_is_stable(log):
    rng = np.random.default_rng(0)
    x = np.r_[50.0, rng.normal(size=2999)]
    y = np.r_[0, rng.random(2999) < special.expit(x[1:])]
    with pm.Model() as model:
        pm.Normal("f", shape=2)
        pm.Bernoulli("y", logit_p=pm.StudentT("b", nu=3) * x, observed=y)
    grid = np.linspace(0.5, 1.3, 400)
    log_weights = special.log_expit(np.outer(grid, x * (2 * y - 1))).sum(axis=1)
    truth = on_grid(grid, log_weights + stats.t.logpdf(grid, 3))
    assert truth[0] > 0.8
    check(Case(model, {"b": truth}), partial(pcn.PCN_MV, **PYTHON_ROUTE), draws=600, tune=200)
    assert "tunes again" not in log.text


ONSETS = {
    "minus infinity": lambda f, lag: pt.exp(f + pt.log(pt.maximum(lag, 0))),
    "masked NaN": lambda f, lag: pt.switch(lag > 0, pt.exp(f + pt.log(lag)), 0),
}


def onset(spelling):
    t, y = np.arange(1.0, 9), np.array([0, 0, 0, 0, 0, 1, 2, 3.0])
    with pm.Model() as model:
        f, t0 = pm.Normal("f", 0, 0.3, shape=8), pm.Uniform("t0", -6, 6)
        pm.Normal("y", ONSETS[spelling](f, t - t0), 0.5, observed=y)
    t0, f = np.arange(-5.99, 6, 0.02), np.linspace(-2, 2, 200)[:, None, None]
    joint = stats.norm.pdf(y, np.exp(f) * np.maximum(t - t0[:, None], 0), 0.5)
    joint *= stats.norm.pdf(f, 0, 0.3)
    return Case(model, {"t0": on_grid(t0, np.log(joint.sum(axis=0)).sum(axis=1))})


@pytest.mark.costly
@pytest.mark.parametrize(
    ("spelling", "make_step"),
    [
        ("minus infinity", partial(pcn.PCN_MV, substeps=3)),
        pytest.param("masked NaN", partial(pcn.InfHMC, substeps=3), marks=pytest.mark.slow),
        ("minus infinity", lambda: [pcn.PCN(substeps=9), pm.Slice([pm.modelcontext(None)["t0"]])]),
    ],
)
def test_an_offset_may_stop_being_finite(spelling, make_step, log):
    check(onset(spelling), make_step, draws=1500, least_ess=50)
    # The mask reads t0 in any case, so the offset stays inside Φ from the start.
    assert ("more cautious" in log.text) == (spelling != "masked NaN") and "literal" not in log.text


def test_a_scale_may_become_infinite():
    with pm.Model() as model:
        width = pt.maximum(pm.Uniform("a", -1, 2), 0)
        pm.Normal("y", pt.tanh(pm.Normal("f", 0.5, 1) / width), 0.5, observed=0.8)
    f, a = np.stack(np.meshgrid(np.arange(-5.995, 7, 0.01), np.arange(-0.995, 2, 0.01))).reshape(
        2, -1
    )
    outputs = np.tanh(f / np.maximum(a, 1e-300))
    truth = on_grid(a, stats.norm.logpdf(0.8, outputs, 0.5) + stats.norm.logpdf(f, 0.5))
    check(Case(model, {"a": truth}), partial(pcn.PCN_MV, substeps=2), draws=1000, tune=200)


@pytest.mark.parametrize("step", [pcn.PCNL, pcn.InfHMC])
def test_a_gradient_that_is_not_finite_cuts_nothing_off(step):
    with pm.Model() as model:
        x = pm.Normal("x", 0.5, 1)
        pm.Normal("y", pt.sqrt(x * (x > 0)), 1, observed=0.3)
    grid = np.linspace(-8, 8, 20001)
    log_weights = stats.norm.logpdf(0.3, np.sqrt(np.maximum(grid, 0))) + stats.norm.logpdf(
        grid, 0.5
    )
    check(Case(model, {"x": on_grid(grid, log_weights)}), step)


def test_a_child_may_be_registered_before_its_parent():
    with pm.Model() as model:
        a = pm.Normal.dist(0, 1)
        pm.Normal("y", pm.Normal("b", a, 1), 0.5, observed=3)
        model.register_rv(a, "a")
    truth = {"a": (4 / 3, 1 - 1 / 2.25), "b": (8 / 3, 2 - 4 / 2.25)}
    check(Case(model, truth), partial(pcn.PCN_MV, **PYTHON_ROUTE), draws=800, tune=100)


def test_set_data_may_change_only_the_pattern_of_a_sparse_matrix():
    picks = [sparse.csr_matrix(np.eye(3)[rows]) for rows in ([0], [2])]
    with pm.Model() as model:
        operator = pytensor.shared(picks[0], name="operator")
        x = pm.Normal("x", shape=3)
        pm.Normal("y", pytensor.sparse.structured_dot(operator, x[:, None]), 0.5, observed=[[4.0]])
        step = pcn.PCN(rng=0, **PYTHON_ROUTE)
    step.stop_tuning()
    point, _ = step.step(model.initial_point())
    operator.set_value(picks[1])
    point, [record] = step.step(point)
    assert record["potential"] == pytest.approx(-stats.norm.logpdf(4, point["x"][2], 0.5))


@pytest.mark.parametrize("run", [pm.sample, pcn.sample])
def test_a_model_with_named_dims(run, log, tmp_path):
    covariance = np.array([[1, 0.8, 0.3], [0.8, 2, 0.5], [0.3, 0.5, 1]])
    y = np.random.default_rng(0).normal(1, 1, (3, 2))
    with pm.Model(coords={"a": range(3), "a2": range(3), "b": range(2)}):
        x = pmd.Normal("x", pmd.Normal("level", 1, 2, dims="b"), 0.5, dims=("b", "a"))
        cov = pmd.as_xtensor(covariance, dims=("a", "a2"))
        zero = pmd.as_xtensor(np.zeros(3), dims="a")
        w = pmd.MvNormal("w", zero, cov, core_dims=("a", "a2"), dims=("a", "b"))
        weight = pmd.Data("weight", np.full(3, 2.0), dims="a")
        pmd.Normal("y", weight * x + w, 0.7, observed=pmd.as_xtensor(y, dims=("a", "b")))
        pmd.Potential("tilt", -(pmd.HalfNormal("s") ** 2) / 2)
        keywords = {"checkpoint": tmp_path} if run is pcn.sample else {}
        idata = run(
            1000, tune=200, step=pcn.PCN_MV(), chains=1, random_seed=1, progressbar=False,
            compute_convergence_checks=False, **keywords,
        )  # fmt: skip
    spread = covariance + 4 * (4 + 0.25 * np.eye(3)) + 0.49 * np.eye(3)
    gain = covariance @ np.linalg.inv(spread)
    truth = (gain @ (y - 2)).ravel(), np.kron(covariance - gain @ covariance, np.eye(2))
    harness.assert_moments(table(idata, "w"), *truth)
    harness.assert_moments(table(idata, "s"), *stats.halfnorm.stats(scale=0.5**0.5))
    assert "left to PyMC []" in log.text and "tunes again" not in log.text


def squared_rate(**keywords):
    with pm.Model() as model:
        gp = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, ls=0.5))
        f = gp.prior("f", np.linspace(0, 1, 5)[:, None], **keywords)
        pm.Poisson("y", f**2, observed=[1, 3, 2, 4, 2])
    return model


@pytest.mark.parametrize("step", [pcn.PCN_MV, pcn.InfHMC])
def test_a_default_start_with_no_density_moves_nearby(step):
    model = squared_rate()
    idata = sample(model, step(model=model, **PYTHON_ROUTE), draws=50, tune=50, chains=2)
    assert np.isfinite(idata.sample_stats["potential"]).all()
    assert (table(idata, "f").std(axis=1) > 0.1).all()


def test_a_start_that_the_user_chose_stays_an_error():
    model = squared_rate()
    with pytest.raises(ValueError, match="starting point"):
        initvals = {"f_rotated_": np.eye(5)[4]}
        sample(model, pcn.PCN(model=model, **PYTHON_ROUTE), initvals=initvals)
    model = squared_rate(initval=np.zeros(5))
    with pytest.raises(ValueError, match="starting point"):
        sample(model, pcn.PCN(model=model, **PYTHON_ROUTE))


def scaled_effect():
    with pm.Model() as model:
        pm.Normal("y", pm.LogNormal("s", 0, 0.5) * pm.Normal("x", 1, 2), 0.5, observed=2.0)
    grid = np.linspace(-3, 3, 2001)
    spread = np.sqrt(4 * np.exp(2 * grid) + 0.25)
    log_weights = stats.norm.logpdf(2, np.exp(grid), spread) + stats.norm.logpdf(grid, 0, 0.5)
    return Case(model, {"s": on_grid(np.exp(grid), log_weights)})


def forget_products(monkeypatch):
    monkeypatch.setattr(rules, "multiply", lambda *arguments: rules.add(*arguments))


def misread_the_prior(monkeypatch):
    make = Normal.__init__
    monkeypatch.setattr(
        Normal, "__init__", lambda self, free, mean, scale: make(self, free, mean, scale * 0.5)
    )


def freeze_the_hyperparameters_prior(monkeypatch):
    """Right at the start, and wrong only once the hyperparameters have moved."""
    condition, first = target.Target.condition, []

    def wrong(self, point, previous=None):
        context = condition(self, point, previous)
        first.append(context.log_prior)
        context.log_prior = context.log_prior if self.graph.is_literal else first[0]
        return context

    monkeypatch.setattr(target.Target, "condition", wrong)


@pytest.mark.costly
@pytest.mark.parametrize(
    "fault", [forget_products, misread_the_prior, freeze_the_hyperparameters_prior]
)
def test_the_audit_replaces_a_wrong_reading(fault, monkeypatch, log):
    fault(monkeypatch)
    check(scaled_effect(), partial(pcn.PCN_MV, substeps=3), draws=1500, tune=150, least_ess=40)
    assert "literal" in log.text


def test_the_audit_stops_when_no_reading_agrees(monkeypatch):
    colour = Normal.colour
    monkeypatch.setattr(Normal, "colour", lambda *arguments: colour(*arguments) + 1)
    case = scaled_effect()
    with pytest.raises(ValueError, match=r"cannot sample the model exactly.*log-density is"):
        sample(case.model, pcn.PCN_MV(model=case.model, **PYTHON_ROUTE))


def test_a_chain_resumes_with_the_reading_that_it_fell_back_to():
    model = onset("minus infinity").model
    step, fresh = (pcn.PCN_MV(model=model, rng=seed, **PYTHON_ROUTE) for seed in (0, 1))
    point = model.initial_point()
    for _ in range(60):
        point, _ = step.step(point)
    fresh.sampling_state = step.sampling_state
    assert point["t0_interval__"] > 1
    np.testing.assert_equal(step.step(point), fresh.step(point))


@pytest.mark.parametrize("run", [pm.sample, pcn.sample])
@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize(("edge", "n_warnings"), [(-1.0, 1), (-3.9, 0)])
def test_failures_after_tuning_give_the_caller_one_warning(run, cores, edge, n_warnings):
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pm.Potential("edge", 1e-3 * pt.log(pm.Normal("x") - edge))
        idata = run(
            1000, tune=30, step=pcn.PCN(substeps=50), chains=2, cores=cores, random_seed=1,
            progressbar=False, compute_convergence_checks=False,
        )  # fmt: skip
    assert idata.sample_stats["n_failed"].sum() > 0
    assert sum("cuts off" in str(warning.message) for warning in caught) == n_warnings


def test_a_step_can_be_made_after_predictive_sampling():
    model = scaled_effect().model
    idata = sample(model, pcn.PCN_MV(model=model, **PYTHON_ROUTE), draws=3, tune=0)
    pm.sample_posterior_predictive(idata, model=model, progressbar=False, **PYTHON_ROUTE)
    # PyMC 5's own `pm.sample` fails from here on, so the step is driven by hand.
    step, point = pcn.PCN_MV(model=model, rng=0, **PYTHON_ROUTE), model.initial_point()
    moved, stats = step.step(point)
    assert (moved["x"] != point["x"]).any() and stats[0]["n_failed"] == 0

"""Ordinary details of a solver must not spoil its linearisation."""

import logging
from functools import partial

import numpy as np
import pymc as pm
import pytest
from scipy import sparse, stats
from scipy.integrate import solve_ivp

import pymc_pcn as pcn
from tests import harness
from tests.harness import Case, check, sample, table

X = np.linspace(0, 1, 60)
PRIOR = harness.matern(X, 2.5, 0.2)
BLUR = np.exp(-((np.linspace(0, 1, 20)[:, None] - X) ** 2) / 0.005)
BLUR /= BLUR.sum(axis=1, keepdims=True)
NOISE = 0.02
Y = BLUR @ np.sin(6 * X) + NOISE * np.random.default_rng(0).normal(size=20)
MEANS = np.kron(np.eye(4), np.full(80, 1 / 80))


def field():
    return pcn.KLPrior("f", pcn.DenseBasis(pm.gp.cov.Matern52(1, ls=0.2), X))


def with_level(prior, level_of, values, log_weights):
    """The solver adds a function of `q`, whose prior has these weights on a grid."""
    with pm.Model() as model:
        solve = pcn.black_box(lambda f, q: BLUR @ f + level_of(q), 20)
        pm.Normal("y", solve(field(), q := prior()), NOISE, observed=Y)
        pm.Deterministic("level", level_of(q))
    levels, spread = level_of(values)[:, None], BLUR @ PRIOR @ BLUR.T + NOISE**2 * np.eye(20)
    log_weights = log_weights + stats.multivariate_normal(cov=spread).logpdf(Y - levels)
    mean, variance = harness.weighted_moments(levels, log_weights)
    at_mean, covariance = harness.linear_posterior(np.zeros(60), PRIOR, BLUR, Y - mean, NOISE)
    slope = PRIOR @ BLUR.T @ np.linalg.solve(spread, np.ones(20))
    joint = at_mean, covariance + variance * np.outer(slope, slope)
    return Case(model, {"f": joint, "level": (mean, variance)})


def positive(prior, law):
    values = np.exp(np.linspace(-8, 5, 4001))
    return with_level(prior, np.log, values, law.logpdf(values) + np.log(values))


def in_units(unit):
    values = np.linspace(-6, 6, 2001)
    prior = partial(pm.Normal, "q", 0, unit)
    return with_level(prior, lambda q: q / unit, unit * values, -(values**2) / 2)


def rounded():
    with pm.Model() as model:
        solve = pcn.black_box(lambda f: np.round(100 + BLUR @ f, 3), 20)
        pm.Normal("y", solve(field()), NOISE, observed=100 + Y)
    return Case(model, {"f": harness.linear_posterior(np.zeros(60), PRIOR, BLUR, Y, NOISE)})


def cells(**keywords):
    y = np.array([0.1, -0.1, 0.05, 0.0])
    with pm.Model() as model:
        f = pm.Normal("f", shape=320)
        pm.Normal("y", pcn.black_box(lambda f: MEANS @ f, 4, **keywords)(f), 0.005, observed=y)
        pm.Deterministic("seen", np.vstack([MEANS, np.eye(320)[::40]]) @ f)
    mean, covariance = harness.linear_posterior(np.zeros(320), np.eye(320), MEANS, y, 0.005)
    rows = np.vstack([MEANS, np.eye(320)[::40]])
    return Case(model, {"seen": (rows @ mean, rows @ covariance @ rows.T)})


def one_curved_output():
    """The solver is far from linear in a logit, but only in one output of 21."""
    with pm.Model() as model:
        solve = pcn.black_box(lambda f, q: np.r_[BLUR @ f, q], 21)
        pm.Normal("y", solve(field(), pm.Uniform("q", -1, 0.5)), NOISE, observed=np.r_[Y, 0])
    truth = harness.linear_posterior(np.zeros(60), PRIOR, BLUR, Y, NOISE)
    return Case(model, {"f": truth, "q": (0, NOISE**2)})


def two_outputs(**keywords):
    with pm.Model() as model:
        solve = pcn.black_box(
            lambda f: ((BLUR[:18] @ f).reshape(3, 6), 1e6 * BLUR[19] @ f), [(3, 6), ()], **keywords
        )
        grid, total = solve(field())
        pm.Normal("grid", grid, NOISE, observed=Y[:18].reshape(3, 6))
        pm.Normal("total", total, 1e6 * NOISE, observed=1e6 * Y[19])
    seen = [*range(18), 19]
    truth = harness.linear_posterior(np.zeros(60), PRIOR, BLUR[seen], Y[seen], NOISE)
    return Case(model, {"f": truth})


def ess_per_solve(idata, name):
    return harness.effective_size(table(idata, name)) / float(idata.sample_stats["n_evals"].sum())


CASES = {
    "log-normal": lambda: positive(partial(pm.LogNormal, "q", 0, 1), stats.lognorm(1)),
    "gamma": lambda: positive(partial(pm.Gamma, "q", 2, 1), stats.gamma(2)),
    "tiny unit": lambda: in_units(1e-8),
    "huge unit": lambda: in_units(1e11),
    "rounded": rounded,
    "many cells": cells,
    "one curved output": one_curved_output,
    "two outputs": two_outputs,
}


@pytest.mark.costly
@pytest.mark.parametrize("name", CASES)
def test_a_linear_solver_gives_nearly_a_draw_for_each_solve(name):
    idata = check(case := CASES[name](), pcn.PCN_MV, draws=1000, tune=230, least_ess=200)
    assert all(np.median(ess_per_solve(idata, variable)) > 0.5 for variable in case.truth)
    assert not pcn.health(idata).findings


def test_an_ode_at_its_default_tolerance():
    """Its own error is a third of the noise, in root χ². No linear map could predict that part."""
    times, noise = np.linspace(0.05, 1, 20), 0.05

    def solve(f):
        return solve_ivp(lambda t, u: np.interp(t, X, f) - 2 * u, (0, 1), [1.0], t_eval=times).y[0]

    y = solve(np.sin(6 * X)) + noise * np.random.default_rng(0).normal(size=20)
    with pm.Model() as model:
        pm.Normal("y", pcn.black_box(solve, 20)(field()), noise, observed=y)
        idata = sample(model, pcn.PCN_MV(), draws=400, tune=230)
    assert np.median(ess_per_solve(idata, "f")) > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("make_step", [pcn.auto, partial(pcn.PCN_MV, hyper=["k", "share"])])
def test_a_solver_with_no_gaussian_input(make_step):
    """More values than a random walk could take, and a joint prior. The data say nothing."""
    with pm.Model() as model:
        k, share = pm.LogNormal("k", 0, 0.3, shape=30), pm.Dirichlet("share", np.full(3, 8.0))
        solve = pcn.black_box(lambda k, share: k[:3] * share, 3)
        pm.Normal("y", solve(k, share), 1e3, observed=np.zeros(3))
    truth = {
        "k": (np.full(30, np.exp(0.045)), np.full(30, stats.lognorm(0.3).var())),
        "share": (np.full(3, 1 / 3), stats.dirichlet(np.full(3, 8.0)).var()),
    }
    check(Case(model, truth), make_step, draws=1500, tune=110)


def test_what_joins_the_block():
    with pm.Model():
        cov = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern52(1, ls=pm.LogNormal("ell"))
        f = pcn.KLPrior("f", pcn.DenseBasis(cov, X), mean=pm.StudentT("mean", nu=4))
        walled = pm.Uniform("walled", 1, 2, default_transform=None)
        inputs = pm.Gamma("factor", 2, 1) * pm.math.exp(f), pm.HalfFlat("flat"), walled
        solve = pcn.black_box(lambda k, a, b: BLUR @ k + a + b, 20)
        pm.Normal("y", solve(*inputs), pm.HalfNormal("noise"), observed=Y)
        step = pcn.PCN_MV()
    assert {rv.name for rv in step._split.inputs} == {"mean", "factor"}
    assert len(step.vars) == 8


def test_a_reference_says_by_its_size_whether_it_covers_the_other_inputs():
    with (model := CASES["log-normal"]().model):
        sample(model, pilot := pcn.PCN_MV(), draws=1, tune=10)
        for reference in (pilot.reference, pcn.Reference(np.zeros(60), np.ones(60))):
            step = pcn.PCN_MV(reference=reference, adaptation="fixed")
            moves = sample(model, step, draws=5, tune=5).sample_stats["hyper_acceptance_rate"]
            assert np.isnan(moves).all() == (reference.mean.size == 61)


def test_a_vjp_with_several_outputs_and_a_tiny_unit():
    def vjp(f, q, first, second):
        return first @ BLUR[:10] + second @ BLUR[10:], 1e8 * (first.sum() + second.sum())

    def solve(f, q):
        return np.split(BLUR @ f + 1e8 * q, 2)

    with pm.Model() as model:
        parts = pcn.black_box(solve, [(10,), (10,)], vjp=vjp)(field(), pm.Normal("q", 0, 1e-8))
        pm.Normal("y", pm.math.concatenate(parts), NOISE, observed=Y)
    case = Case(model, {"f": in_units(1e-8).truth["f"]})
    check(case, partial(pcn.InfHMC, substeps=1), draws=400, tune=130, least_ess=100)


def tuning_solves(model):
    idata = sample(model, pcn.PCN_MV(model=model), draws=100, tune=30, discard_tuned_samples=False)
    assert idata.sample_stats["acceptance_rate"].mean() > 0.8
    return int(idata.warmup_sample_stats["n_evals"].sum())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.linalg.aslinearoperator])
def test_a_jacobian_replaces_the_differences(form):
    assert tuning_solves(cells(jacobian=lambda f: form(MEANS)).model) < 100


def test_a_jacobian_goes_through_the_graph_and_through_other_solvers(caplog):
    def jacobian(k, q):
        return (np.diag(1 / k), np.zeros(60)), (np.zeros(60), 1 / q)

    first = pcn.black_box(lambda k, q: (np.log(k), np.log(q)), [(60,), ()], jacobian=jacobian)
    second = pcn.black_box(lambda f: BLUR @ f, 20, jacobian=lambda f: BLUR)
    with pm.Model() as model:
        f, level = first(pm.math.exp(field()), pm.LogNormal("q"))
        pm.Normal("y", second(f + level), NOISE, observed=Y)
    assert tuning_solves(model) < 100 and "jacobian" not in caplog.text


def test_a_wrong_jacobian_is_named_and_set_aside(caplog):
    with caplog.at_level(logging.WARNING, logger="pymc"):
        assert tuning_solves(cells(jacobian=lambda f: -MEANS).model) > 150
    assert "`jacobian` disagrees" in caplog.text


def test_a_jacobian_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"jacobian=.*shape \(320, 4\), where \(4, 320\)"):
        tuning_solves(cells(jacobian=lambda f: MEANS.T).model)

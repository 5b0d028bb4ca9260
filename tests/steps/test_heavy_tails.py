"""Student-t coefficients and their kin join the block."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_pcn as pcn
from pymc_pcn.gaussians.location_scale import LocationScale
from pymc_pcn.gaussians.normal import Normal
from tests import harness
from tests.harness import PYTHON_ROUTE, Case, check

PRIORS = {
    "t": (lambda: pm.StudentT("t", nu=3, mu=1, sigma=0.5), stats.t(3, 1, 0.5)),
    "cauchy": (lambda: pm.Cauchy("cauchy", -1, 0.3), stats.cauchy(-1, 0.3)),
    "logistic": (lambda: pm.Logistic("logistic", 2, 0.7), stats.logistic(2, 0.7)),
    "gumbel": (lambda: pm.Gumbel("gumbel", 0.5, 2), stats.gumbel_r(0.5, 2)),
    "skew": (lambda: pm.SkewNormal("skew", alpha=3, mu=1, sigma=2), stats.skewnorm(3, 1, 2)),
    "skew_t": (lambda: pm.SkewStudentT("skew_t", 2, 4, mu=1, sigma=2), stats.jf_skew_t(2, 4, 1, 2)),
}


def each_family():
    values, truth = np.linspace(-12, 12, 4001), {}
    with pm.Model() as model:
        for name, (prior, law) in PRIORS.items():
            pm.Normal(f"y_{name}", prior(), 1.0, observed=0.5)
            weights = law.logpdf(values) - (values - 0.5) ** 2 / 2
            truth[name] = harness.weighted_moments(values[:, None], weights)
    return Case(model, truth)


@pytest.mark.costly
@pytest.mark.parametrize("kind", [pcn.InfHMC, pytest.param(pcn.PCN_MV, marks=pytest.mark.slow)])
def test_each_family_passes_the_harness(kind):
    step = kind(model=(case := each_family()).model)
    check(case, lambda: step)
    assert step.settings["hyper"] == [] and step._live_chain().reader.reading == 0


@pytest.mark.slow
def test_leaving_out_the_correction_fails_it(monkeypatch):
    monkeypatch.setattr(LocationScale, "remainders", Normal.remainders)
    monkeypatch.setattr("pymc_pcn.reading.audit.Auditor.check", lambda *_: None)
    with pytest.raises(AssertionError, match="errors off"):
        check(each_family(), pcn.InfHMC, draws=500)


@pytest.mark.slow
def test_with_an_unknown_scale_and_shape():
    y = np.array([0.3, -0.5, 4.0, 0.1, -1.2, 0.8])
    with pm.Model() as model:
        nu, s = pm.LogNormal("nu", 1.2, 0.5), pm.LogNormal("s", 0, 0.5)
        pm.Normal("y", pm.StudentT("f", nu=nu, sigma=s, shape=6), 0.5, observed=y)
    axes = np.meshgrid(np.linspace(-1.8, 4.2, 61), np.linspace(-3, 3, 61))
    logs, f = np.reshape(axes, (2, -1)).T, np.linspace(-5, 8, 651)
    nu, s = np.exp(logs.T[..., None])
    weights = np.log(stats.t.pdf(f, nu, 0, s) @ stats.norm.pdf(f[:, None], y, 0.5)).sum(axis=1)
    weights += stats.norm.logpdf(logs, [1.2, 0], 0.5).sum(axis=1)
    moments = np.transpose(harness.weighted_moments(np.exp(logs), weights))
    check(Case(model, dict(zip(["nu", "s"], moments, strict=True))), pcn.auto, draws=4000)


def tail_share(idata, name, beyond, expected):
    """Within Monte Carlo error, of a chain that mixes in those tails."""
    is_far = np.abs(harness.table(idata, name)) > beyond
    share, error, size = harness.mean_and_error(is_far.mean(axis=2, keepdims=True))
    assert size > 200 and abs(share - expected) < 4 * error


@pytest.mark.parametrize("kind", [pcn.InfHMC, pcn.PCN_MV])
def test_tails_that_no_data_cut_are_reached(kind):
    with pm.Model() as model:
        b, t = pm.Cauchy("b", 0, 1, shape=2), pm.StudentT("t", nu=1.5, mu=0, sigma=10, shape=3)
        pm.Normal("y", pm.Cauchy("known", 0, 1) + 1e-9 * (b.sum() + t.sum()), 0.1, observed=2.0)
    idata = harness.sample(model, kind(model=model, substeps=1), 3000, 110)
    tail_share(idata, "b", 50, 2 * stats.cauchy.sf(50))
    tail_share(idata, "t", 250, 2 * stats.t.sf(25, 1.5))


def test_so_is_the_tail_of_a_solvers_input():
    with pm.Model() as model:
        pm.Normal("y", pcn.black_box(np.tanh, ())(pm.Cauchy("b", 0, 1)), 1.0, observed=1.0)
    idata = harness.sample(model, pcn.PCN_MV(model=model, substeps=1), 3000, 110)
    grid = stats.cauchy.ppf(np.linspace(0, 1, 20002)[1:-1])
    weights = stats.norm.pdf(np.tanh(grid), 1.0)
    tail_share(idata, "b", 50, weights @ (np.abs(grid) > 50) / weights.sum())


def test_coefficients_that_the_data_hold_cost_no_jumps():
    with pm.Model() as model:
        pm.Normal("y", pm.Cauchy("b", 0, 1, shape=4), 0.05, observed=np.arange(4))
    idata = harness.sample(model, pcn.PCN_MV(model=model, substeps=1, **PYTHON_ROUTE), 20, 110)
    assert (idata.sample_stats["n_evals"] == 1).all()


def test_what_joins_the_block():
    x = np.linspace(0, 1, 15)[:, None]
    with pm.Model():
        kernel = pm.gp.cov.ExpQuad(1, pm.LogNormal("ell"))
        f = pm.gp.TP(scale_func=kernel, nu=4).prior("f", x) + pm.StudentT("b", nu=3)
        pm.Normal("y", f + pm.Normal("a"), observed=np.zeros(15))
        blocks = [
            [rv.name for rv in make(**PYTHON_ROUTE)._split.block]
            for make in (pcn.auto, pcn.PCN_MV, pcn.PCN)
        ]
        pilot = pcn.PCN_MV(reference=pcn.Reference(np.zeros(1), np.ones(1)), **PYTHON_ROUTE)
    assert blocks == [["f_rotated_", "b", "a"], ["b", "a"], ["a"]]
    assert pilot.settings["hyper"] == ["ell", "b"]


def test_a_joint_student_t_joins_the_block():
    scale, y = np.array([[1.0, 0.6], [0.6, 2.0]]), np.array([[2.5, -1.0], [0.2, 0.4]])
    with pm.Model() as model:
        s = pm.LogNormal("s", 0, 0.3)
        pm.Normal(
            "y", pm.MvStudentT("f", nu=4, mu=[0.5, 0], scale=s * scale, shape=(2, 2)), observed=y
        )
        step = pcn.auto()
    assert step.settings["hyper"] == ["s"]
    f, logs = np.mgrid[-7:9:161j, -7:9:161j].reshape(2, -1).T, np.linspace(-1.5, 1.5, 31)
    priors = np.array(
        [stats.multivariate_t.logpdf(f, [0.5, 0], np.exp(x) * scale, 4) for x in logs]
    )
    terms = np.exp([priors - ((f - row) ** 2).sum(axis=1) / 2 for row in y])
    marginal = terms.sum(axis=2).prod(axis=0) * stats.norm.pdf(logs, 0, 0.3)
    weights = np.log(marginal @ (terms / terms.sum(axis=2, keepdims=True)))
    moments = np.concatenate([harness.weighted_moments(f, own) for own in weights], axis=1)
    truth = {"f": moments, "s": harness.weighted_moments(np.exp(logs)[:, None], np.log(marginal))}
    check(Case(model, truth), lambda: step)
    assert step._live_chain().reader.reading == 0

"""Student-t coefficients and their kin join the block."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_pcn as pcn
from pymc_pcn.graph.gaussians.location_scale import LocationScale
from pymc_pcn.graph.gaussians.normal import Normal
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
    monkeypatch.setattr("pymc_pcn.graph.audit.Auditor.check", lambda *_: None)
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

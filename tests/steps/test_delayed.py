"""Delayed acceptance is exact for the true solver, whatever the cheap model."""

from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_pcn as pcn
from pymc_pcn.moves.kernels import delayed_acceptance
from pymc_pcn.tuning.solver.cheap_learner import CheapLearner
from tests import harness
from tests.harness import Case, check, sample, table

Y, NOISE = np.array([1.6, 0.9, 0.5]), 0.3


def fine(f):
    return np.exp(f / 2) + 0.3 * np.roll(f, 1) ** 2


def failing(f):
    if f[0] > 0.9:
        raise np.linalg.LinAlgError("singular")
    return np.where(f[2] < -0.3, np.nan, fine(f) + 0.02)


COARSE = {
    "good": lambda f: fine(f) + 0.02 * np.sin(3 * f),
    "biased": lambda f: 1.5 * fine(0.8 * f) + 1,
    "useless": lambda f: 5 * np.sin(1e3 * f),
    "failing": failing,
    "learn": "learn",
}


def log_likelihood(f):
    return stats.norm.logpdf(Y, np.exp(f / 2) + 0.3 * np.roll(f, 1, -1) ** 2, NOISE).sum(axis=-1)


def curved(coarse, solve=fine, **keywords):
    def likelihood(f):
        pm.Normal("y", pcn.black_box(solve, 3, coarse=coarse, **keywords)(f), NOISE, observed=Y)

    return harness.by_quadrature(likelihood, log_likelihood)


@pytest.fixture
def brief(monkeypatch):
    """Fewer cheap moves for each true solve, which here costs no more than they do."""
    monkeypatch.setattr("pymc_pcn.moves.delayed.MOST_KICKS", 6)
    monkeypatch.setattr("pymc_pcn.tuning.solver.cheap_model.MOST_KICKS", 6)
    monkeypatch.setattr("pymc_pcn.moves.delayed.FULL_SPAN", 3)


@pytest.fixture
def spoilt(monkeypatch):
    """Tuning would learn these small solvers so well that there was nothing to correct."""
    refit = CheapLearner.refit

    def refit_and_spoil(self, window):
        before = self.n_fitted
        refit(self, window)
        if self.n_fitted > before:
            cheap = window.fit.cheap
            for emulator, shift in ((cheap.emulator, 0.2), (cheap.error, -0.15)):
                if emulator is not None:
                    emulator.linear = replace(emulator.linear, value=emulator.linear.value + shift)

    monkeypatch.setattr(CheapLearner, "refit", refit_and_spoil)


STEP = partial(pcn.PCN_MV, substeps=1)
SHORT = {"draws": 1200, "tune": 150, "least_ess": 100}


@pytest.mark.parametrize(
    "name",
    [name if name == "learn" else pytest.param(name, marks=pytest.mark.slow) for name in COARSE],
)
def test_any_cheap_model_passes_the_harness(name, brief):
    stats = check(curved(COARSE[name]), STEP, **SHORT).sample_stats
    assert stats["n_coarse_evals"].sum() > stats["n_evals"].sum()


@pytest.mark.slow
def test_leaving_out_the_correction_fails_the_harness(spoilt, brief, monkeypatch):
    monkeypatch.setattr(delayed_acceptance, "log_ratio", lambda *potentials: 0.0)
    with pytest.raises(AssertionError, match="errors off"):
        check(curved("learn"), STEP, **SHORT)


@pytest.mark.slow
@pytest.mark.parametrize("step", [pcn.PCN, pcn.EllipticalSlice, pcn.InfHMC])
def test_other_steps(step, brief):
    def vjp(f, cotangent):
        return cotangent * np.exp(f / 2) / 2 + 0.6 * f * np.roll(cotangent, -1)

    check(
        curved("learn", vjp=vjp if step is pcn.InfHMC else None), partial(step, substeps=1), **SHORT
    )


@pytest.mark.slow
@pytest.mark.parametrize("adapts", [False, True])
def test_two_black_boxes_and_an_input_that_is_not_gaussian(adapts, brief):
    with pm.Model() as model:
        first = pcn.black_box(lambda a, k: k * np.exp(a / 2), (), coarse=lambda a, k: k * (1 + a))
        second = pcn.black_box(lambda u, a: np.array([u, np.sin(u) + a]), 2, coarse="learn")
        a, k = pm.Normal("a"), pm.Gamma("k", 6, 4)
        pm.Normal("y", second(first(a, k), a), NOISE, observed=Y[:2])
    a, k = (x.ravel() for x in np.meshgrid(np.linspace(-5, 5, 801), np.linspace(0.005, 6, 801)))
    u = k * np.exp(a / 2)
    weights = stats.norm.logpdf(Y[:2], np.c_[u, np.sin(u) + a], NOISE).sum(axis=1)
    weights += stats.norm.logpdf(a) + stats.gamma.logpdf(k, 6, scale=1 / 4)
    moments = np.transpose(harness.weighted_moments(np.c_[a, k], weights))
    step = partial(STEP, adapt_after_tuning=adapts)
    check(Case(model, dict(zip("ak", moments, strict=True))), step, **SHORT)


@pytest.mark.slow
def test_a_log_likelihood_alone(brief):
    box = pcn.black_box(log_likelihood, (), coarse=lambda f: log_likelihood(f + 0.1))
    check(harness.by_quadrature(lambda f: pm.Potential("y", box(f)), log_likelihood), STEP, **SHORT)


@pytest.mark.slow
@pytest.mark.parametrize("coarse", [np.tanh, None], ids=["coarse", "dropped reference"])
def test_with_hyperparameters(coarse, brief, monkeypatch):
    monkeypatch.setattr("pymc_pcn.tuning.tuner.CONTESTED_BETA", 2.0)
    monkeypatch.setattr("pymc_pcn.tuning.solver.contest.Contest.favours_prior", lambda *_: True)
    with pm.Model() as model:
        f = pm.LogNormal("s", 0, 0.3) * pm.Normal("z", shape=3)
        box = pcn.black_box(lambda f: f, 3, coarse=coarse)
        pm.Normal("y", box(f), pm.LogNormal("noise", -0.5, 0.3), observed=Y)
    logs = np.stack(np.meshgrid(*[np.linspace(-3, 2, 301)] * 2), axis=-1).reshape(-1, 2)
    weights = stats.norm.logpdf(Y, 0, np.hypot(*np.exp(logs.T))[:, None]).sum(axis=1)
    weights += stats.norm.logpdf(logs, [0, -0.5], 0.3).sum(axis=1)
    moments = np.transpose(harness.weighted_moments(np.exp(logs), weights))
    case = Case(model, dict(zip(["s", "noise"], moments, strict=True)))
    idata = check(case, STEP, **SHORT | {"draws": 1200 if coarse else 6000})
    assert (idata.sample_stats["n_active"] == 0).all() == (coarse is None)


def test_both_kinds_of_solve_are_counted():
    calls = {"n_evals": 0, "n_coarse_evals": 0}

    def counted(stat, solve, f):
        calls[stat] += 1
        return solve(f)

    solvers = (
        partial(counted, "n_coarse_evals", COARSE["biased"]),
        partial(counted, "n_evals", fine),
    )
    model = curved(*solvers).model
    idata = sample(model, STEP(model=model), draws=20, tune=60, discard_tuned_samples=False)
    for stat, count in calls.items():
        assert idata.warmup_sample_stats[stat].sum() + idata.sample_stats[stat].sum() == count > 0


@pytest.mark.slow
def test_an_emulator_follows_a_curved_posterior():
    """By the squared jump for each solve: without the emulator, the ESS is too low to estimate."""

    def rate(coarse):
        with pm.Model() as model:
            box = pcn.black_box(lambda f: f[:3] + 0.5 * f[3:] ** 2, 3, coarse=coarse)
            pm.Normal("y", box(pm.Normal("f", shape=6)), 0.05, observed=np.full(3, 0.5))
            idata = sample(model, pcn.PCN_MV(substeps=2), draws=200, tune=400)
        jumps = np.diff(table(idata, "f"), axis=1)
        return (jumps**2).sum() / float(idata.sample_stats["n_evals"].sum())

    assert rate("learn") > 5 * rate(None)


def test_a_likelihood_with_no_gradient_in_the_outputs_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="differentiable in the solver's outputs"):
        outputs = pcn.black_box(fine, 3, coarse="learn")(pm.Normal("f", shape=3))
        pm.Potential("y", wrap_py([pt.dvector], [pt.dvector])(np.sin)(outputs).sum())
        pcn.PCN_MV()

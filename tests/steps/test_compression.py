"""A large field with few data is sampled in the directions that they see."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn
from pymc_pcn.maps.compression import Compression
from tests import harness
from tests.harness import PYTHON_ROUTE, Case, check, posterior_of, sample, table

X, WATCHED = np.linspace(0, 1, 2049), np.arange(0, 2049, 128)
SEEN, Y = np.array([128, 300, 301, 301, 1024, 1900]), np.array([1.0, 0.2, 0.3, 0.1, -1.0, 0.5])


def sparse_readings(seen=SEEN, through=lambda values: values):
    """One place is read twice, and an intercept stays as it is."""
    with pm.Model() as model:
        b = pm.Normal("b", 0.5, 2)
        f = b + pcn.KLPrior("f", pcn.CirculantBasis(pm.gp.cov.Matern32(1, ls=0.15), X.shape))
        pm.Normal("y", through(f[pm.Data("seen", seen)]), 0.3, observed=Y)
        pm.Deterministic("watched", f[WATCHED])
    prior = 4 + harness.matern(X[np.r_[WATCHED, seen]], 1.5, 0.15)
    mean, covariance = harness.linear_posterior(np.full(23, 0.5), prior, np.eye(23)[17:], Y, 0.3)
    return Case(model, {"watched": (mean[:17], covariance[:17, :17])})


@pytest.mark.parametrize("kind", [pcn.PCN_MV, pytest.param(pcn.InfHMC, marks=pytest.mark.slow)])
def test_it_passes_the_harness_before_and_after_new_data(kind):
    step = kind(model=(case := sparse_readings()).model)
    check(case, lambda: step, draws=1000, tune=110, var_names=["watched"])
    assert posterior_of(step).field_map.n_modes == 7
    pm.set_data({"seen": 2048 - SEEN}, model=case.model)
    moved = Case(case.model, sparse_readings(2048 - SEEN).truth)
    check(moved, lambda: step, draws=1000, tune=110, var_names=["watched"])


@pytest.mark.slow
def test_forgetting_what_the_data_do_not_see_fails_the_harness(monkeypatch):
    expand = Compression.expand
    monkeypatch.setattr(Compression, "expand", lambda self, seen, rng=None: expand(self, seen))
    with pytest.raises(AssertionError, match="errors off"):
        check(sparse_readings(), pcn.PCN_MV, draws=500, tune=110, var_names=["watched"])


@pytest.mark.slow
def test_beside_a_noise_level_that_another_step_moves():
    with pm.Model() as model:
        f = pcn.KLPrior("f", pcn.CirculantBasis(pm.gp.cov.Matern32(1, ls=0.15), X.shape))
        noise = pm.LogNormal("noise", -1, 0.5)
        pm.Normal("y", f[SEEN], noise, observed=Y)
    logs = np.linspace(-4, 2, 301)
    spread = harness.matern(X[SEEN], 1.5, 0.15) + np.exp(2 * logs)[:, None, None] * np.eye(6)
    weights = -(np.linalg.slogdet(spread)[1] + np.linalg.solve(spread, Y) @ Y) / 2
    truth = harness.weighted_moments(np.exp(logs)[:, None], weights - 2 * (logs + 1) ** 2)
    case = Case(model, {"noise": truth})
    check(case, lambda: [pcn.PCN_MV([f]), pm.Slice([noise])], var_names=["noise"])


@pytest.mark.slow
@pytest.mark.parametrize("coarse", [None, "learn"])
def test_before_a_solver(coarse):
    case = sparse_readings(through=pcn.black_box(lambda values: values, 6, coarse=coarse))
    step = pcn.PCN_MV(model=case.model)
    check(case, lambda: step, draws=1000, tune=110, var_names=["watched"])
    assert posterior_of(step).field_map.n_modes == 7


def test_its_reference_covers_every_coefficient():
    case = sparse_readings()
    sample(case.model, pilot := pcn.PCN_MV(model=case.model, **PYTHON_ROUTE), draws=1, tune=10)
    step = pcn.PCN_MV(
        model=case.model, reference=pilot.reference, adaptation="fixed", beta=1.0, **PYTHON_ROUTE
    )
    idata = sample(case.model, step, draws=10, tune=0)
    assert pilot.reference.mean.size == table(idata, "f_coeffs").shape[-1] + 1
    assert idata.sample_stats["acceptance_rate"][0, 2:].mean() > 0.9


def test_a_record_that_holds_every_coefficient_keeps_its_tuning(caplog):
    """As those of format 1 do."""
    model = sparse_readings().model
    step, point = pcn.PCN_MV(model=model, **PYTHON_ROUTE), model.initial_point()
    for step.tune in [True] * 10 + [False]:
        point, _ = step.step(point)
    saved, compression = step.chain, step._live_chain().context.compression
    position, saved["cache"]["queue"] = saved["cache"]["state"]["position"], None
    position["coeffs"] = compression.expand(position["coeffs"], step.rng)
    step.chain = saved
    rates = []
    for _ in range(50):  # of one draw's four moves, even this reference often rejects one
        point, [stats] = step.step(point)
        rates.append(stats["acceptance_rate"])
    assert stats["beta"] == 1 and np.mean(rates) > 0.9 and "tunes again" not in caplog.text


def test_memory_does_not_grow_with_the_number_of_data():
    with pm.Model() as model:
        basis = pcn.DNABasis(pm.gp.cov.Matern32(2, ls=0.2), (257, 257))
        seen = pcn.KLPrior("f", basis).ravel()[::400]
        pm.Normal("y", seen, 0.1, observed=np.zeros(166))
    tracemalloc.start()
    step, point = pcn.PCN_MV(model=model, **PYTHON_ROUTE), model.initial_point()
    for _ in range(7):
        point, stats = step.step(point)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert stats[0]["n_active"] > 150 and peak < 8 * basis.n_modes * 100

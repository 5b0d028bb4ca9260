"""This package's own steps under `pymc_pcn.sample`."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from distributed import Client, LocalCluster

import pymc_pcn as pcn
from pymc_pcn.runs import CheckpointError, executors
from tests.runs.support import QUIET, KillOnce, assert_same, kill_repeatedly, run

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")

X = np.linspace(0, 1, 12)
COUNTS = np.array([0, 1, 3, 2, 5, 4, 2, 1, 0, 0, 1, 2])


def counts_model():
    with pm.Model() as model:
        f = pcn.KLPrior("f", pcn.DenseBasis(pm.gp.cov.Matern32(1, ls=0.3), X), mean=0.3)
        pm.Poisson("y", pm.math.exp(f), observed=COUNTS)
    return model


def hyper_model():
    with pm.Model() as model:
        cov = pm.gp.cov.Matern32(1, ls=pm.LogNormal("ls", -1, 0.3))
        f = pcn.KLPrior("f", pcn.DenseBasis(cov, X))
        pm.Poisson("y", pm.math.exp(f), observed=COUNTS)
    return model


def mean_model():
    with pm.Model() as model:
        basis = pcn.DenseBasis(pm.gp.cov.Matern32(1, ls=0.3), X)
        f = pcn.KLPrior("f", basis, mean=pm.Laplace("level", 0, 1))
        pm.Poisson("y", pm.math.exp(f), observed=COUNTS)
    return model


def forecast_model():
    """Coupled predictors that follow θ, a border, a frailty, and missing counts."""
    rng = np.random.default_rng(0)
    counts = np.ma.masked_array(rng.poisson(2, 240), np.arange(240) > 230)
    with pm.Model() as model:
        smooth = rng.normal(size=(240, 20)) @ pm.Normal("b", 0, 0.1, shape=20)
        eta = smooth + pm.HalfNormal("sd") * pm.Normal("z", shape=240)
        k = pm.Gamma("k", 4, 1)
        rate = pm.Gamma("w", k, k, shape=20)[np.arange(240) % 20] * pm.math.exp(eta)
        pm.Poisson("y", rate, observed=counts)
    return model


def solver_model(hook=lambda: None, coarse=None):
    def solve(f):
        hook()
        return np.cumsum(np.exp(f))[::2]

    with pm.Model() as model:
        f = pcn.KLPrior("f", pcn.DenseBasis(pm.gp.cov.Matern32(1, ls=0.3), X))
        pm.Normal(
            "y", pcn.black_box(solve, 6, coarse=coarse)(f), 0.5, observed=np.arange(1.0, 12, 2)
        )
    return model


@pytest.fixture(scope="module")
def counts():
    model = counts_model()
    return model, pcn.PCN_MV(model=model)


def test_same_draws_as_pm_sample(counts):
    model, step = counts
    options = {"tune": 100, "chains": 2, "cores": 1, "random_seed": 5, **QUIET}
    expected = pm.sample(20, step=step, model=model, **options)
    assert_same(run(model, step, **options), expected)
    assert_same(run(model, step, **{**options, "cores": 2}), expected)
    with ThreadPoolExecutor(2) as pool:
        assert_same(run(model, step, executor=pool, checkpoint_interval=0.01, **options), expected)


def test_sigkill_in_tuning_and_after(counts, tmp_path):
    options = {"draws": 100, "tune": 200, "chains": 1, "moments": ["f"]}
    expected = run(*counts, **options)
    options["discard_tuned_samples"] = False
    reached = kill_repeatedly(*counts, tmp_path, [40, 120, 195, 260], **options)
    assert reached[1] < 200 and reached[-1] < 300
    options["discard_tuned_samples"] = True
    assert_same(run(*counts, checkpoint=tmp_path, **options), expected)


def test_other_settings_are_refused(counts, tmp_path):
    model, step = counts
    run(model, step, checkpoint=tmp_path)
    with pytest.raises(CheckpointError, match="substeps of PCN_MV was 'auto', now 2"):
        run(model, pcn.PCN_MV(substeps=2, model=model), checkpoint=tmp_path)


def with_nuts():
    model = pm.modelcontext(None)
    return [pcn.PCN_MV([model["f"]]), pm.NUTS([model["level"]], max_treedepth=3)]


def always_from_disk(sampler, chains, load, interval):
    for chain in chains:
        while (state := load(chain)).iteration < sampler.total:
            sampler.rewind()
            yield next(sampler.run(state, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "make_step"),
    [
        (counts_model, pcn.PCN_MV),
        (counts_model, lambda: pcn.PCNL_V(adaptation="fisher")),
        (counts_model, lambda: pcn.PCN_MV(adaptation="moments", adapt_after_tuning=True)),
        (counts_model, pcn.AuxMarginal),
        (counts_model, pcn.InfHMC),
        (solver_model, pcn.PCN_MV),
        (lambda: solver_model(coarse="learn"), lambda: pcn.PCN_MV(tuning_solves=150)),
        (lambda: solver_model(coarse=lambda f: np.cumsum(np.exp(f[::2]))), pcn.PCN_MV),
        (hyper_model, pcn.PCN_MV),
        (forecast_model, pcn.auto),
        (mean_model, with_nuts),
    ],
)
def test_resuming_after_every_draw(build, make_step, monkeypatch):
    with build() as model:
        step = make_step()
    options = {"tune": 110, "chains": 1, "discard_tuned_samples": False}
    expected = run(model, step, **options)
    monkeypatch.setattr(executors, "in_this_process", always_from_disk)
    assert_same(run(model, step, **options), expected)


@pytest.mark.slow
def test_cluster_with_a_worker_killed_in_the_middle_of_a_solve(tmp_path):
    folder, marker, caller = tmp_path / "run", tmp_path / "killed", os.getpid()
    kill = KillOnce(folder, 30, marker)
    model = solver_model(lambda: os.getpid() == caller or kill())
    step = pcn.PCN_MV(model=model, substeps=2)
    options = {"draws": 40, "tune": 60, "moments": ["f"]}
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        idata = run(
            model, step, checkpoint=folder, checkpoint_interval=0, executor=client, **options
        )
    assert marker.exists()
    assert_same(idata, run(model, step, **options))

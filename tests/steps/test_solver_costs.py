"""What tuning spends on a solver, when, and where."""

import logging
import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pymc as pm
import pytest
from distributed import Client, LocalCluster, SchedulerPlugin

import pymc_pcn as pcn
from pymc_pcn.numerics.pools import Pool
from tests import harness
from tests.harness import sample, table

pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")

MATRIX = np.random.default_rng(0).normal(size=(5, 100)) / 10


def inversion(hook=lambda: None, **keywords):
    def solve(f):
        hook()
        return np.exp(MATRIX @ f / 3)

    with pm.Model() as model:
        box = pcn.black_box(solve, 5, **keywords)
        pm.Normal("y", box(pm.Normal("f", shape=100)), 0.01, observed=np.linspace(0.8, 1.2, 5))
    return model


def run(model, step=pcn.PCN_MV, **keywords):
    keywords = {"draws": 5, "tune": 30, "discard_tuned_samples": False} | keywords
    return sample(model, step(model=model), **keywords)


@pytest.mark.parametrize("budget", [1, 30, 400])
@pytest.mark.parametrize("step", [pcn.PCN_MV, pcn.EllipticalSlice, pcn.InfHMC])
def test_tuning_keeps_to_its_budget(step, budget, caplog):
    def vjp(f, cotangent):
        return cotangent * np.exp(MATRIX @ f / 3) @ MATRIX / 3

    calls = []
    model = inversion(lambda: calls.append(1), vjp=vjp if step is pcn.InfHMC else None)
    with caplog.at_level(logging.INFO, logger="pymc"):
        idata = run(model, partial(step, tuning_solves=budget), tune=300)
    spent = int(idata.warmup_sample_stats["n_evals"].sum())
    assert 0.8 * budget <= spent <= budget and f"at most {budget} solves" in caplog.text
    assert len(calls) == spent + idata.sample_stats["n_evals"].sum()


def test_a_budget_that_runs_out_leaves_an_exact_and_well_tuned_chain():
    case = harness.conjugate(
        through=lambda matrix: pcn.black_box(lambda x: matrix @ x, len(matrix))
    )
    idata = harness.check(case, partial(pcn.PCN_MV, tuning_solves=100), draws=600)
    assert (
        idata.sample_stats["acceptance_rate"].mean() > 0.9
        and idata.sample_stats["beta"].min() > 0.99
    )


@pytest.mark.parametrize("value", [0, 2.5, "many"])
def test_a_bad_budget(value):
    with pytest.raises(ValueError, match="`tuning_solves` is"):
        pcn.PCN_MV(model=inversion(), tuning_solves=value)


def test_a_budget_needs_a_solver():
    with pytest.raises(ValueError, match="has none"):
        pcn.PCN_MV(model=harness.conjugate().model, tuning_solves=100)


def test_the_work_is_announced_and_spread_over_the_draws(caplog):
    with caplog.at_level(logging.INFO, logger="pymc"):
        spent = run(inversion(), tune=60).warmup_sample_stats["n_evals"]
    assert spent.max() <= 32 and spent.sum() > 300
    assert "more on linearising the solver" in caplog.text


def test_differences_run_at_once_and_change_no_draw():
    """A solve that had no three others beside it would break the barrier."""
    barrier, expected = threading.Barrier(4, timeout=20), table(run(inversion()), "f")
    n_calls = []

    def wait_for_the_first_four():
        if threading.current_thread() is not threading.main_thread():
            n_calls.append(1)
            if len(n_calls) <= 4:
                barrier.wait()

    with ThreadPoolExecutor(4) as pool:
        found = table(run(inversion(wait_for_the_first_four, executor=pool)), "f")
    np.testing.assert_array_equal(found, expected)
    assert len(n_calls) > 100


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize(
    "make",
    [
        partial(ThreadPoolExecutor, 2),
        partial(ProcessPoolExecutor, 2, multiprocessing.get_context("fork")),
        lambda: Client(LocalCluster(1, threads_per_worker=2, dashboard_address=None)),
    ],
    ids=["threads", "processes", "dask"],
)
def test_every_executor_with_chains_here_or_in_processes(make, cores):
    expected = table(run(inversion(), chains=2, tune=10), "f")
    with make() as pool:
        model = inversion(executor=pool)
        run(model, tune=1)  # which leaves the pool in use when the chains' processes start
        found = table(run(model, chains=2, cores=cores, tune=10), "f")
        getattr(pool, "cluster", None) and pool.cluster.close()
    np.testing.assert_allclose(found, expected)


class Broadcast(SchedulerPlugin):
    """Sends news to all clients just as the next two connect, as another chain's solves can."""

    n_left = 2

    def add_client(self, scheduler, client):
        if self.n_left:
            self.n_left -= 1
            scheduler.loop.add_callback(scheduler.report, {"op": "cancelled-keys", "keys": []})


def test_a_chain_reaches_a_cluster_that_is_busy_with_another():
    with LocalCluster(0, processes=False, protocol="tcp", dashboard_address=None) as cluster:
        cluster.scale(1)
        with Client(cluster) as client:
            elsewhere = pickle.loads(pickle.dumps(Pool(client)))
            cluster.scheduler.add_plugin(plugin := Broadcast())
            assert elsewhere.map(abs, [-1, -2]) == [1, 2]
    assert not plugin.n_left


def test_an_executors_failures_are_the_solvers():
    def hook():
        if threading.current_thread() is not threading.main_thread():
            raise KeyError("typo")

    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyError, match="typo"):
        run(inversion(hook, executor=pool))


def test_the_reference_of_a_level_set_gives_way_to_the_prior(caplog):
    with pm.Model() as model:
        box = pcn.black_box(lambda f: MATRIX @ (f > 0), 5)
        pm.Normal("y", box(pm.Normal("f", shape=100)), 0.02, observed=np.zeros(5))
    with caplog.at_level(logging.INFO, logger="pymc"):
        idata = run(model, tune=500)
    assert "the prior, which takes its place" in caplog.text
    assert not idata.sample_stats["n_active"].any()


def test_the_prior_is_exact_in_the_references_place(prior_wins):
    case = harness.conjugate(
        through=lambda matrix: pcn.black_box(lambda x: matrix @ x, len(matrix))
    )
    idata = harness.check(case, partial(pcn.PCN_MV, substeps=8), draws=1500, least_ess=50)
    assert not idata.sample_stats["n_active"].any()

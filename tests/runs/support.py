"""Models and checks shared by the tests of `pymc_pcn.sample`."""

import multiprocessing
import os
import random
import signal
import threading
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.compound import BlockedStep

import pymc_pcn as pcn
from pymc_pcn.compat import step_methods
from pymc_pcn.runs import codec, draws
from pymc_pcn.runs import sampler as sampling
from pymc_pcn.runs.checkpoint import Checkpoint

QUIET = {"progressbar": False, "compute_convergence_checks": False}
CLOCKS = {"perf_counter_diff", "perf_counter_start", "process_time_diff"}
# Interpreted graphs: these models are tiny, and compiling them would take most of the time.
INTERPRETED = {"mode": "FAST_COMPILE"}

MODES = np.cos(np.outer(np.linspace(0, 3, 5), np.arange(3))) / [1, 2, 4]
DATA = np.array([0.3, -0.2, 0.5, 1.1, 0.7])


def small_model(modes=MODES, data=DATA, prior=1.0, shift=0.0, likelihood=pm.Normal):
    """A field declared as KLPrior declares one, a transformed variable and a discrete one."""
    with pm.Model(coords={"site": list("abcde")}) as model:
        coeffs = pm.Normal("f_coeffs", shape=modes.shape[1])
        f = pm.Deterministic("f", modes @ coeffs + pm.Data("shift", shift), dims="site")
        pm.Deterministic("total", f.sum())
        noise = pm.HalfNormal("noise", prior)
        z = pm.Bernoulli("z", 0.4, shape=2)
        likelihood("y", f + 0.3 * z.sum(), noise + 0.3, observed=data, dims="site")
    return model


def small_steps(model, **metropolis):
    """PyMC adds a Gibbs step for `z`."""
    with model:
        return [
            pm.Metropolis([model["f_coeffs"]], tune_interval=7, **metropolis),
            pm.Metropolis([model["noise"]]),
        ]


def run(model, step, draws=20, **kwargs):
    defaults = {"tune": 15, "chains": 2, "cores": 1, "random_seed": 5, **QUIET}
    return pcn.sample(draws, step=step, model=model, **{**defaults, **kwargs})


class Walk(BlockedStep):
    """A user's own step, with no declared state, that calls `hook` before each move of `x`."""

    stats_dtypes_shapes = {"size": (np.float64, [])}  # noqa: RUF012

    def __init__(self, vars, hook=None, **kwargs):
        self.vars = [pm.modelcontext(None).rvs_to_values[var] for var in vars]
        self.rng, self.hook = np.random.default_rng(), hook

    def step(self, point):
        if self.hook:
            self.hook()
        x = 0.6 * point["x"] + 0.8 * self.rng.normal(size=point["x"].shape)
        return {"x": x}, [{"size": np.abs(x).max()}]


def walk(hook=None, shape=3):
    with pm.Model() as model:
        return model, Walk([pm.Normal("x", shape=shape)], hook=hook)


def zarr_trace():
    from pymc.backends.zarr import ZarrTrace

    try:
        return ZarrTrace()
    except RuntimeError:
        pytest.skip("PyMC 5's ZarrTrace needs Zarr 2")


class KillOnce:
    """SIGKILLs the first process that calls it after chain 0 has saved `after` iterations."""

    def __init__(self, folder, after, marker):
        self.folder, self.after, self.marker = folder, after, marker

    def __call__(self):
        if not self.marker.exists() and saved(self.folder) >= self.after:
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


def saved(folder, chain=0):
    return codec.load(Path(folder, "state", f"chain-{chain}.npz"))["state"]["iteration"]


def contents(folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file()]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def forked(target, *args):
    process = multiprocessing.get_context("fork").Process(target=target, args=args)
    process.start()
    return process


def kill_repeatedly(model, step, folder, marks, **options):
    """Resume and SIGKILL a run once for each mark, at a random moment soon after that iteration."""

    def victim(mark, delay):
        # Small batches and chunks, so that kills find draws on disk that no state counts yet.
        sampling.BATCH_BYTES, draws.CHUNK_BYTES = 400, 400
        append = Checkpoint.append
        timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL))

        def watch(self, batch):
            if batch.stop >= mark and timer.ident is None:
                timer.start()
            if batch.stop >= mark + 10:
                timer.join()
            append(self, batch)

        Checkpoint.append = watch
        run(model, step, checkpoint=folder, checkpoint_interval=0.002, **options)

    reached = []
    for mark in marks:
        process = forked(victim, mark, random.uniform(0, 0.02))
        process.join()
        assert process.exitcode == -signal.SIGKILL
        reached.append(saved(folder))
    return reached


def assert_same(actual, expected):
    """The same groups, labels, types and bits, but for the statistics that read a clock."""
    actual, expected = step_methods.result_groups(actual), step_methods.result_groups(expected)
    assert actual.keys() == expected.keys()
    for group, dataset in expected.items():
        assert set(actual[group].variables) == set(dataset.variables), group
        for name in set(dataset.variables) - CLOCKS:
            ours, theirs = actual[group][name], dataset[name]
            assert (ours.dims, ours.dtype) == (theirs.dims, theirs.dtype), (group, name)
            np.testing.assert_array_equal(ours.values, theirs.values, f"{group}/{name}")

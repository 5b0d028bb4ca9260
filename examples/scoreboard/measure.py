"""One whole run of one model, and its score."""

import importlib
import time
import warnings
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pymc_pcn as pcn
from examples.benchmarks.measure import Result

DRAWS, CHAINS = 1000, 2
MOST_RHAT, LEAST_ESS = 1.02, 400
LEAST_SEEDS, MOST_SEEDS = 5, 25  # the ESS of a run that has not converged varies severalfold
MAX_HYPER_SIZE = 15  # a larger free variable holds a field's coefficients
NOT_JUDGED = ("W", "offsets", "z")  # the data leave their rotation or order free, or `f` shows them
HOPELESS = 2  # a peer is stopped early if it is this many times too slow to finish in time


def build(name: str, data: str) -> pm.Model:
    module, function = name.split(".")
    with pm.Model() as model:
        getattr(importlib.import_module(f"{__package__}.{module}"), function)(Path(data))
    return model


def ours(name: str, data: str, draws: int = DRAWS, is_auto: bool = True, seed: int = 1) -> Result:
    """If not `is_auto`, by PyMC's own NUTS."""
    model, marks = build(name, data), np.zeros((CHAINS, 2))

    def mark(trace: Any, draw: Any) -> None:
        marks[draw.chain, int(not draw.tuning)] = time.process_time()

    start = time.process_time()
    how = {"step": pcn.auto(model=model)} if is_auto else {"nuts_sampler": "pymc"}
    idata = pm.sample(
        draws, tune=None if draws == DRAWS else 30, model=model, **how,
        chains=CHAINS, cores=1, random_seed=seed, progressbar=False,
        compute_convergence_checks=False, callback=mark,
    )  # fmt: skip
    seconds = time.process_time() - start
    step = type(how.get("step")).__name__
    return judge(model, idata.posterior, seconds, np.diff(marks).sum()) | {"step": step}


def median_run(name: str, data: str, is_auto: bool) -> Result:
    ours(name, data, 10, is_auto)  # which fills the caches
    every_run = (ours(name, data, DRAWS, is_auto, seed) for seed in range(1, MOST_SEEDS + 1))
    runs = list(islice(every_run, LEAST_SEEDS))
    if any(run["rhat"] > MOST_RHAT for run in runs):
        runs += every_run
    return sorted(runs, key=lambda run: run["ess"] / run["seconds"])[len(runs) // 2]


def peer(name: str, data: str, adaptation: str, limit: float, useful: float = np.inf) -> Result:
    """nutpie with its own length of tuning, cut short after `limit` seconds of sampling.

    It is also cut short once the whole call has taken `useful` seconds.
    """
    import nutpie

    model, progress = build(name, data), [0.0]

    def watch(chains: list) -> None:
        progress.append(np.mean([chain.finished_draws / chain.total_draws for chain in chains]))

    start = time.process_time()
    running = nutpie.sample(
        nutpie.compile_pymc_model(model), draws=DRAWS, chains=CHAINS, cores=1, seed=1,
        adaptation=adaptation, progress_bar=False, progress_callback=watch, blocking=False,
    )  # fmt: skip
    began = time.process_time()
    while True:
        with suppress(TimeoutError):
            idata = running.wait(timeout=0.5)
            break
        spent = time.process_time() - began
        is_hopeless = spent > limit / 5 and spent > HOPELESS * limit * progress[-1]
        if spent >= limit or is_hopeless or time.process_time() - start > useful:
            running.cancel()
            return {"seconds": time.process_time() - start, "progress": progress[-1]}
    seconds, sampling = time.process_time() - start, time.process_time() - began
    # nutpie does not say when tuning ended, so its time is shared out by gradients.
    steps = [
        float(idata[group]["n_steps"].sum()) for group in ("warmup_sample_stats", "sample_stats")
    ]
    return judge(model, idata.posterior, seconds, sampling * steps[1] / sum(steps))


def judge(model: pm.Model, posterior: Any, seconds: float, after_tuning: float) -> Result:
    small = [rv.name for rv in model.free_RVs if posterior[rv.name][0, 0].size <= MAX_HYPER_SIZE]
    small = [name for name in small if name not in NOT_JUDGED]
    names = [name for name in dict.fromkeys([*small, "f", "g"]) if name in posterior]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset = posterior.to_dataset()[names]
        sizes, rhats = az.ess(dataset), az.rhat(dataset)
        errors = az.mcse(dataset[small]) if small else {}
    return {
        "seconds": seconds,
        "after_tuning": after_tuning,
        "ess": min(float(sizes[name].min()) for name in names),
        "rhat": max(float(rhats[name].max()) for name in names),
        "means": {n: np.ravel(dataset[n].mean(["chain", "draw"])).tolist() for n in small},
        "errors": {name: np.ravel(errors[name]).tolist() for name in small},
    }


def score(run: Result) -> float:
    has_converged = "ess" in run and run["rhat"] <= MOST_RHAT and run["ess"] >= LEAST_ESS
    return run["ess"] / run["seconds"] if has_converged else 0.0


def largest_gap(run: Result, other: Result) -> float:
    """Between the two runs' means of the hyperparameters, in Monte Carlo errors."""
    gaps = [
        np.subtract(means, other["means"][name])
        / np.hypot(run["errors"][name], other["errors"][name])
        for name, means in run["means"].items()
    ]
    return max((float(np.abs(gap).max()) for gap in gaps), default=0.0)

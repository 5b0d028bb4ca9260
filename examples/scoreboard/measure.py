"""Whole runs of one model through `pm.sample`."""

import importlib
import time
from itertools import islice
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

import pymc_pcn as pcn
from examples.benchmarks.measure import Result
from examples.scoreboard import score

DRAWS, CHAINS, SEED = 1000, 2, 1
LEAST_SEEDS, MOST_SEEDS = 5, 25  # the ESS of a run that has not converged varies severalfold
MAX_HYPER_SIZE = 15  # a larger free variable holds a field's coefficients
NOT_HYPER = ("W", "offsets", "z")  # the data leave their rotation or order free, or `f` shows them


class OutOfTime(Exception):
    pass


def build(name: str, data: str) -> pm.Model:
    module, function = name.split(".")
    with pm.Model() as model:
        getattr(importlib.import_module(f"{__package__}.{module}"), function)(Path(data))
    return model


def timed(
    model: pm.Model, draws: int, limit: float = np.inf, is_auto: bool = True, **keywords: Any
) -> tuple[Any, Result]:
    """The posterior, or None after `limit` seconds. If not `is_auto`, by PyMC's own NUTS."""
    marks, start = np.zeros((CHAINS, 2)), time.process_time()

    def mark(trace: Any, draw: Any) -> None:
        marks[draw.chain, int(not draw.tuning) :] = now = time.process_time()
        if now - start > limit:
            raise OutOfTime

    how = {"step": pcn.auto(model=model)} if is_auto else {"nuts_sampler": "pymc"}
    try:
        posterior = pm.sample(
            draws, model=model, **how, chains=CHAINS, cores=1, progressbar=False,
            compute_convergence_checks=False, callback=mark, **{"random_seed": SEED} | keywords,
        ).posterior  # fmt: skip
    except OutOfTime:
        posterior = None
    times = {"seconds": time.process_time() - start, "after_tuning": np.diff(marks).sum()}
    return posterior, times | {"step": type(how.get("step")).__name__}


def fill_caches(name: str, data: str, limit: float = np.inf, is_auto: bool = True) -> Result:
    return timed(build(name, data), 10, limit, is_auto, tune=30)[1]


def ours(name: str, data: str, draws: int, limit: float) -> Result:
    """One run, and its times up to the target. Of one that is cut, only tuning surely counts."""
    model = build(name, data)
    posterior, times = timed(model, draws, limit)
    run = {"draws": 0} if posterior is None else judge(model, posterior)
    return run | score.shortened(times["seconds"], times["after_tuning"], run["draws"] / draws)


def median_run(name: str, data: str, is_auto: bool) -> Result:
    """Judged by what the posterior identifies: the hyperparameters, and `f`."""

    def run(seed: int) -> Result:
        model = build(name, data)
        posterior, times = timed(model, DRAWS, is_auto=is_auto, random_seed=seed)
        return times | score.worst(select(posterior, [*hyperparameters(model, posterior), "f"]))

    fill_caches(name, data, is_auto=is_auto)
    every_run = map(run, range(1, MOST_SEEDS + 1))
    runs = list(islice(every_run, LEAST_SEEDS))
    if any(run["rhat"] > score.MOST_RHAT for run in runs):
        runs += every_run
    return sorted(runs, key=lambda run: run["ess"] / run["seconds"])[len(runs) // 2]


def select(posterior: Any, names: list[str]) -> xr.Dataset:
    return xr.Dataset({name: posterior[name] for name in names})


def hyperparameters(model: pm.Model, posterior: Any) -> list[str]:
    small = [rv.name for rv in model.free_RVs if posterior[rv.name][0, 0].size <= MAX_HYPER_SIZE]
    return [name for name in small if name not in NOT_HYPER]


def judge(model: pm.Model, posterior: Any) -> Result:
    """The draws that every free variable needs, and the whole run's means of the small ones."""
    small = select(posterior, hyperparameters(model, posterior))
    errors = az.mcse(small) if small else {}
    return score.needed(select(posterior, [rv.name for rv in model.free_RVs])) | {
        "means": {name: np.ravel(small[name].mean(["chain", "draw"])).tolist() for name in small},
        "errors": {name: np.ravel(errors[name]).tolist() for name in small},
    }

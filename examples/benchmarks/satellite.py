"""The land temperatures of Heaton et al. (2019): fit 105,569 pixels, and predict 42,740 more."""

import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_pcn as pcn
from examples.benchmarks.measure import Result, isolated, table

DRAWS, TUNE, EDGE = 300, 100, 0.028


def fit(data: str) -> Result:
    pixels, start = pd.read_csv(Path(data) / "satellite.csv.gz"), time.process_time()
    seen, held = pixels[pixels["train"] == 1], pixels[pixels["train"] == 0]
    fine = pcn.Mesh.around(pixels[["lon", "lat"]], max_edge=EDGE, cutoff=0.6 * EDGE, margin=0.3)
    coarse = pcn.Mesh.around(pixels[["lon", "lat"]], max_edge=0.2, cutoff=0.15, margin=2)
    with pm.Model():
        fields = []
        for name, mesh, below in (("fine", fine, 0.02), ("coarse", coarse, 0.3)):
            ls, sd = pcn.PCLengthscale(f"{name}_ls", below), pcn.PCSigma(f"{name}_sd", above=5)
            fields.append(pcn.GMRF(name, pcn.SPDE(mesh, ls=ls, variance=sd**2)))
        level, noise = pm.Normal("level", 45, 10), pm.HalfNormal("noise")
        mean = level + sum(pcn.interpolate(field, seen) for field in fields)
        pm.Normal("y", mean, noise, observed=seen["temp"].to_numpy())
        idata = pm.sample(
            DRAWS, tune=TUNE, chains=1, step=pcn.auto(), random_seed=1, progressbar=False,
            compute_convergence_checks=False,
        )  # fmt: skip
        parts = [pcn.conditional(f"{x.name}_new", x, held, joint=False) for x in fields]
        pm.Normal("new", level + sum(parts), noise)
        found = pm.sample_posterior_predictive(idata, var_names=["new"], progressbar=False)
    draws, truth = found.posterior_predictive["new"].to_numpy()[0], held["temp"].to_numpy()
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    return {
        "Nodes": len(fine.nodes) + len(coarse.nodes),
        "Seconds": time.process_time() - start,
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "Worst hyperparameter's ESS": min(
            float(pm.stats.ess(idata, var_names=[name])[name])
            for name in ("fine_ls", "fine_sd", "coarse_ls", "coarse_sd", "noise")
        ),
        "RMSE": np.sqrt(np.mean((draws.mean(axis=0) - truth) ** 2)),
        "Coverage of 95% intervals": np.mean((low < truth) & (truth < high)),
    }


def report(data: str) -> str:
    run = isolated(fit, data)
    return table(list(run), [list(run.values())])

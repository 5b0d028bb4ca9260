"""Sixty counts on ever finer grids: the ESS of a transition, and the memory that it takes."""

import resource
import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_pcn as pcn
from examples.benchmarks.measure import Result, effective_size, isolated, table

GRIDS = [(65, 65), (1025, 1025), (20, 20, 20), (96, 96, 96)]
N_COUNTS, DRAWS = 60, 500


def measure(shape: list[int], sampler: str) -> Result:
    """The field is judged at the data, and at as many other places."""
    rng, dim = np.random.default_rng(0), len(shape)
    places = rng.integers(0, 65, (2 * N_COUNTS, dim)) / 64
    nodes = tuple(np.round(places * (np.array(shape) - 1)).astype(int).T)
    truth = np.sin(5 * places[:N_COUNTS, 0]) * np.cos(4 * places[:N_COUNTS, 1:].sum(axis=1))
    start = time.process_time()
    with pm.Model():
        basis = pcn.DNABasis(pm.gp.cov.Matern32(dim, ls=0.3), tuple(shape), tolerance=0.1)
        probed = pm.Deterministic("probed", pcn.KLPrior("f", basis)[nodes])
        pm.Poisson("y", pt.exp(2 + probed[:N_COUNTS]), observed=rng.poisson(np.exp(2 + truth)))
        idata = pm.sample(
            DRAWS, tune=110, chains=1, step=getattr(pcn, sampler)(substeps=1), var_names=["probed"],
            random_seed=1, progressbar=False, compute_convergence_checks=False,
        )  # fmt: skip
    sizes = effective_size(idata.posterior["probed"].values) / DRAWS
    return {
        "seen": np.median(sizes[:N_COUNTS]),
        "elsewhere": np.median(sizes[N_COUNTS:]),
        "seconds": time.process_time() - start,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def report(data: str) -> str:
    rows = [
        ["×".join(map(str, shape)), *isolated(measure, shape, "PCN_MV").values()] for shape in GRIDS
    ]
    return table(["Grid", "At the data", "Elsewhere", "Seconds", "Peak GB"], rows)

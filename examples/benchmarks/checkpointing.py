"""What checkpoints cost: time on the Darcy example, and memory on a 512×512 field.

It writes about 2 GB to a temporary folder. Unix only.
"""

import logging
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pymc as pm

import pymc_pcn as pcn
from examples import darcy
from examples.benchmarks.measure import table


def darcy_seconds(draws: int, repeats: int) -> tuple[float, float]:
    """The best time of `pm.sample`, and of `pcn.sample` with a checkpoint, taken in turns."""
    problem = darcy.make_problem()

    def seconds(sample: Any, count: int, **kwargs: Any) -> float:
        began = time.perf_counter()
        with darcy.build_model(problem):
            sample(
                count,
                tune=count,
                step=pcn.PCN_MV(),
                chains=1,
                random_seed=0,
                progressbar=False,
                compute_convergence_checks=False,
                **kwargs,
            )
        return time.perf_counter() - began

    seconds(pm.sample, 2)  # fills the compilation caches
    plain, saved = [], []
    for _ in range(repeats):
        plain.append(seconds(pm.sample, draws))
        with tempfile.TemporaryDirectory() as checkpoint:
            saved.append(seconds(pcn.sample, draws, checkpoint=checkpoint))
    return min(plain), min(saved)


def _sample_large_field(draws: int) -> float:
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as checkpoint, pm.Model():
        f = pcn.KLPrior("f", pcn.DNABasis(pcn.Matern(2, nu=1.5, ls=0.1), (512, 512)))
        pm.Normal("y", f[::128, ::128], 1.0, observed=np.ones((4, 4)))
        pcn.sample(
            draws,
            tune=3,
            step=pcn.PCN(substeps=1),
            chains=2,
            cores=1,
            random_seed=0,
            checkpoint=checkpoint,
            progressbar=False,
        )
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def peak_megabytes(draws: int) -> float:
    """The peak resident memory of a new process that stores every draw of a 512×512 field."""
    # A spawned process would inherit this one's peak; the fork server is small.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_sample_large_field, draws).result()


def report(data: str) -> str:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    peak_megabytes(1)  # compiling would raise the peak of the shorter run
    pairs = {
        "Darcy, 1,000 + 1,000 draws, seconds: `pm.sample`, then with a checkpoint": darcy_seconds(
            1000, 2
        ),
        "512×512 field, peak MB: 10 stored draws, then 100": tuple(map(peak_megabytes, (10, 100))),
    }
    rows = [[label, a, b, f"{b / a - 1:+.1%}"] for label, (a, b) in pairs.items()]
    return table(["Measure", "First", "Second", "Change"], rows)

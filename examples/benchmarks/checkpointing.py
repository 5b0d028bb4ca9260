"""What checkpoints cost: time on the Darcy example, and memory on a 512×512 field.

    python -m examples.benchmarks.checkpointing

It writes about 2 GB to a temporary folder; `--folder` chooses the disk. Unix only.
"""

import argparse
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


def darcy_seconds(draws: int, repeats: int, folder: str | None) -> tuple[float, float]:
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
        with tempfile.TemporaryDirectory(dir=folder) as checkpoint:
            saved.append(seconds(pcn.sample, draws, checkpoint=checkpoint))
    return min(plain), min(saved)


def _sample_large_field(draws: int, folder: str | None) -> float:
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory(dir=folder) as checkpoint, pm.Model():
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


def peak_megabytes(draws: int, folder: str | None = None) -> float:
    """The peak resident memory of a new process that stores every draw of a 512×512 field."""
    # A spawned process would inherit this one's peak; the fork server is small.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_sample_large_field, draws, folder).result()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--darcy-draws", type=int, default=500, help="and as many to tune")
    parser.add_argument("--field-draws", type=int, default=10, help="of the shorter run")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--folder", help="where to put the checkpoints")
    args = parser.parse_args(argv)
    logging.getLogger("pymc").setLevel(logging.ERROR)

    few, many = args.field_draws, 10 * args.field_draws
    peak_megabytes(1, args.folder)  # compiling would raise the peak of the shorter run
    short, long = peak_megabytes(few, args.folder), peak_megabytes(many, args.folder)
    plain, saved = darcy_seconds(args.darcy_draws, args.repeats, args.folder)
    print("| Measure | Before | After | Change |\n|---|---|---|---|")
    print(
        f"| Darcy, {args.darcy_draws:,} draws: `pm.sample`, then with a checkpoint "
        f"| {plain:.1f} s | {saved:.1f} s | {saved / plain - 1:+.1%} |"
    )
    print(
        f"| Peak memory, 512×512 field stored: {few:,} draws, then {many:,} "
        f"| {short:.0f} MB | {long:.0f} MB | {long / short - 1:+.1%} |"
    )


if __name__ == "__main__":
    main()

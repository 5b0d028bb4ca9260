"""The mesh study's problem with its lengthscale and amplitude unknown."""

import numpy as np

import pymc_pcn as pcn
from examples.benchmarks.measure import Result, isolated, table, timed_sample
from examples.benchmarks.mesh import SIDES, build_model
from examples.diagnostics import effective_size

DRAWS = 2000


def measure(side: int) -> Result:
    model, _ = build_model(side, random_kernel=True)
    step = pcn.PCN_MV(model=model, substeps=1)
    run = timed_sample(model, step, DRAWS, tune=500, var_names=["ell", "eta"])
    result = {
        name: effective_size(np.log(run.idata.posterior[name].values)[..., None])[0] / DRAWS
        for name in ("ell", "eta")
    }
    return result | {"ms": 1e3 * run.seconds / DRAWS}


def report(data: str) -> str:
    results = [isolated(measure, side) for side in SIDES[:3]]
    labels = {"ell": "ESS, lengthscale", "eta": "ESS, amplitude", "ms": "Milliseconds"}
    rows = [[label, *(run[key] for run in results)] for key, label in labels.items()]
    return table(["`PCN_MV`, for each transition", *(f"{side}²" for side in SIDES[:3])], rows)

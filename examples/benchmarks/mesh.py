"""One point pattern on ever finer grids: efficiency, time and memory for each transition."""

import time
import tracemalloc
from typing import Any

import numpy as np
import pymc as pm

import pymc_pcn as pcn
from examples.benchmarks.measure import Result, isolated, table, timed_sample
from examples.diagnostics import effective_size

SIDES = (32, 64, 128, 256, 512)
N_POINTS = 60
# Substeps, and draws on the finest grid; coarser grids get more.
EFFORT = {"PCN": (8, 250), "PCN_MV": (1, 500), "PCNL_V": (1, 400), "InfHMC": (1, 250)}


def counts_on(side: int) -> np.ndarray:
    points = np.random.default_rng(0).beta((2, 1.2), (1.5, 2), (N_POINTS, 2))
    return np.histogram2d(*points.T, bins=side, range=[(0, 1)] * 2)[0].astype(int)


def build_model(side: int, random_kernel: bool = False) -> tuple[pm.Model, pcn.DNABasis]:
    with pm.Model() as model:
        eta = pm.LogNormal("eta", -0.5, 0.4) if random_kernel else 0.6
        ell = pm.LogNormal("ell", -1.5, 0.25) if random_kernel else 0.25
        cov = eta**2 * pm.gp.cov.Matern52(2, ls=ell)
        basis = pcn.DNABasis(cov, (side, side), padding=0, tolerance=1)
        f = pcn.KLPrior("f", basis, mean=np.log(N_POINTS / side**2))
        pm.Poisson("count", pm.math.exp(f), observed=counts_on(side))
    return model, basis


def probes(basis: pcn.DNABasis, coeffs: np.ndarray) -> np.ndarray:
    stride = basis.shape[0] // 8
    return basis.apply(coeffs)[..., stride // 2 :: stride, stride // 2 :: stride]


def median_size(values: Any) -> float:
    return float(np.median(effective_size(np.reshape(values, (len(values), -1)))))


def ours(side: int, sampler: str) -> Result:
    """The step is driven directly, so that time and memory are its own and not the trace's."""
    model, basis = build_model(side)
    substeps, draws = EFFORT[sampler]
    draws *= min(SIDES[-1] // side, 8)
    step = getattr(pcn, sampler)(model=model, substeps=substeps, rng=1)
    point = model.initial_point()
    tracemalloc.start()
    for _ in range(60 if sampler == "PCN" else 200):
        point, _ = step.step(point)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    step.stop_tuning()
    seconds, values = 0.0, []
    for _ in range(draws):
        start = time.perf_counter()
        point, _ = step.step(point)
        seconds += time.perf_counter() - start
        values.append(probes(basis, point["f_coeffs"]).copy())
    count, n = draws * substeps, basis.n_modes
    return {
        "ess": median_size(values) / count,
        "ms": 1e3 * seconds / count,
        "scaled_time": 1e9 * seconds / count / (n * np.log2(n)),
        "scaled_memory": peak / n,
    }


def random_walk(side: int) -> Result:
    """All coefficients at once. PyMC's Metropolis would move one at a time, which is slower."""
    model, basis = build_model(side)
    logp, rng = model.compile_logp(), np.random.default_rng(1)
    coeffs = rng.standard_normal(basis.n_modes)
    current, values, count = logp({"f_coeffs": coeffs}), [], 60_000
    start = time.perf_counter()
    for index in range(count):
        proposal = coeffs + 2.38 / np.sqrt(coeffs.size) * rng.standard_normal(coeffs.size)
        if np.log(rng.random()) < (proposed := logp({"f_coeffs": proposal})) - current:
            coeffs, current = proposal, proposed
        if index % 50 == 0:
            values.append(probes(basis, coeffs).copy())
    return {"ess": median_size(values) / count, "ms": 1e3 * (time.perf_counter() - start) / count}


def nuts(side: int) -> Result:
    model, basis = build_model(side)
    run = timed_sample(model, None, draws=150, tune=150, var_names=["f_coeffs"])
    size = median_size(probes(basis, run.idata.posterior["f_coeffs"].values[0]))
    count = int(run.idata.sample_stats["n_steps"].sum())
    return {"ess": size / count, "ms": 1e3 * run.seconds / count}


def report(data: str) -> str:
    results = {f"`{name}`": [isolated(ours, side, name) for side in SIDES] for name in EFFORT}
    results["Random walk"] = [isolated(random_walk, side) for side in SIDES[:2]]
    results["nutpie, for each gradient"] = [isolated(nuts, side) for side in SIDES[:3]]
    titles = {
        "ess": "ESS for each transition",
        "ms": "Milliseconds for each transition",
        "scaled_time": "Nanoseconds over N log₂ N",
        "scaled_memory": "Peak bytes over N",
    }
    tables = []
    for key, title in titles.items():
        rows = [
            [label, *(run[key] for run in runs), *[""] * (len(SIDES) - len(runs))]
            for label, runs in results.items()
            if key in runs[0]
        ]
        tables.append(table([title, *(f"{side}²" for side in SIDES)], rows))
    return "\n\n".join(tables)

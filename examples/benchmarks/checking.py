"""`loo` against true refits on Scotland's lip cancer, and the time of each check on New York."""

import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import pymc_pcn as pcn
from examples.benchmarks.measure import Result, isolated, table

OPTIONS = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
OPTIONS |= {"compute_convergence_checks": False}
N_INNER = 40  # draws of a left-out area's own effect, for each draw of the rest


def pointwise(found) -> np.ndarray:
    return (found.elpd_i if hasattr(found, "elpd_i") else found.loo_i).to_numpy()


def refits(data: str) -> Result:
    given = json.loads((Path(data) / "scotland_lip.json").read_text())
    y, expected, rng = np.array(given["y"]), np.array(given["E"]), np.random.default_rng(0)
    edges = np.c_[np.repeat(np.arange(56), given["num"]), np.subtract(given["adj"], 1)]
    W, x = pcn.adjacency(edges), np.divide(given["x"], 10)

    def fit(kept: np.ndarray) -> tuple:
        with pm.Model() as model:
            effect = pcn.BYM2("u", W, pcn.PCSigma("sigma", above=1), pm.Beta("rho", 2, 2))
            rate = expected * pm.math.exp(pm.Normal("a") + pm.Normal("b") * x + effect)
            pm.Poisson("y", rate[kept], observed=y[kept])
            return model, pm.sample(2000, step=pcn.auto(), **OPTIONS)

    def score(area: int) -> float:
        draws = fit(np.delete(np.arange(56), area))[1].posterior
        a, b, sigma, rho = (draws[name].to_numpy() for name in ("a", "b", "sigma", "rho"))
        own = np.sqrt(1 - rho) * rng.normal(size=(N_INNER, *a.shape))
        effect = sigma * (np.sqrt(rho) * draws["u_structured"].to_numpy()[..., area] + own)
        logs = stats.poisson.logpmf(y[area], expected[area] * np.exp(a + b * x[area] + effect))
        return special.logsumexp(logs) - np.log(logs.size)

    model, idata = fit(np.arange(56))
    found, truth = pcn.loo(idata, model=model, progressbar=False), list(map(score, range(56)))
    is_trusted = (found.pareto_k <= found.good_k).to_numpy()
    return {
        "`loo`": f"{pointwise(found).sum():.2f}",
        "56 refits": f"{sum(truth):.2f}",
        "Largest gap at a point not flagged": abs(pointwise(found) - truth)[is_trusted].max(),
        "Flagged": int((~is_trusted).sum()),
    }


def times(data: str) -> Result:
    tracts, edges = (pd.read_csv(Path(data) / f"nyc_{part}.csv") for part in ("tracts", "edges"))
    with pm.Model():
        sigma, rho = pm.HalfNormal("sigma"), pm.Beta("rho", 0.5, 0.5)
        rate = pm.math.exp(pm.Normal("b") + pcn.BYM2("u", pcn.adjacency(edges), sigma, rho))
        pm.Poisson(
            "y", tracts["pop_2001"].clip(10).to_numpy() * rate, observed=tracts["events_2001"]
        )
        marks = [time.process_time()]
        idata = pm.sample(step=pcn.auto(), **OPTIONS)
        marks.append(time.process_time())
        found = pcn.loo(idata, progressbar=False)
        marks.append(time.process_time())
        error = pcn.evidence(idata, progressbar=False).standard_error
        marks.append(time.process_time())
    return dict(zip(("Fit, seconds", "`loo`", "`evidence`"), np.diff(marks), strict=True)) | {
        "Points flagged, of 1,921": int((found.pareto_k > found.good_k).sum()),
        "Standard error of the log evidence": error,
    }


def report(data: str) -> str:
    runs = [isolated(function, data) for function in (refits, times)]
    return "\n\n".join(table(list(run), [list(run.values())]) for run in runs)

"""Loa loa prevalence in 197 villages (Diggle et al. 2007), with unknown hyperparameters."""

from pathlib import Path

import arviz as az
import pandas as pd
import pymc as pm

import pymc_pcn as pcn
from examples.benchmarks.measure import Result, isolated, table, timed_sample

HYPER = ["ell", "eta", "b"]


def build_model(data: str) -> pm.Model:
    villages = pd.read_csv(Path(data) / "loaloa.csv")
    X = villages[["LONGITUDE", "LATITUDE"]].to_numpy()
    with pm.Model() as model:
        ell, eta = pm.LogNormal("ell", -0.3, 0.5), pm.HalfNormal("eta", 2)
        cov = eta**2 * pm.gp.cov.Matern12(2, ls=ell)
        f = pm.gp.Latent(cov_func=cov).prior("f", X)
        logit = pm.Normal("b", -2, 2) + f
        pm.Binomial("y", villages["NO_EXAM"], logit_p=logit, observed=villages["NO_INF"])
    return model


def measure(data: str, sampler: str | None) -> Result:
    model = build_model(data)
    if sampler is None:
        run = timed_sample(model, None, draws=300, tune=200, var_names=HYPER)
    else:
        step = getattr(pcn, sampler)(model=model)
        run = timed_sample(model, step, draws=1000, chains=2, var_names=HYPER)
    sizes, rhats = az.ess(run.idata), az.rhat(run.idata)
    result = {name: float(sizes[name]) / run.seconds for name in HYPER}
    return result | {"rhat": max(float(rhats[name]) for name in HYPER)}


def report(data: str) -> str:
    results = {
        "`PCN_MV`, `pm.gp.Latent`": isolated(measure, data, "PCN_MV"),
        "nutpie, `pm.gp.Latent`": isolated(measure, data, None),
    }
    worst = {label: min(run[name] for name in HYPER) for label, run in results.items()}
    rows = [
        [
            label,
            *(run[name] for name in HYPER),
            worst[label] / worst["nutpie, `pm.gp.Latent`"],
            "one chain" if label.startswith("nutpie") else f"{run['rhat']:.3f}",
        ]
        for label, run in results.items()
    ]
    return table(
        ["Bulk ESS/s", *(f"`{name}`" for name in HYPER), "Worst, over nutpie", "R-hat"], rows
    )

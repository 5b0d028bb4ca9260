"""Loa loa prevalence in 197 villages (Diggle et al. 2007), with unknown hyperparameters."""

from pathlib import Path

import arviz as az
import pymc as pm

import pymc_pcn as pcn
from examples.benchmarks.measure import Result, isolated, table, timed_sample
from examples.scoreboard.hyperparameters import loaloa

HYPER = ["ell", "eta", "b"]


def build_model(data: str) -> pm.Model:
    with pm.Model() as model:
        loaloa(Path(data))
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

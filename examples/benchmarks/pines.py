"""The Finnish pines' Cox process on 64×64 cells."""

import pymc_pcn as pcn
from examples.benchmarks.measure import Result, isolated, rates, table, timed_sample
from examples.pines import build_model


def measure(data: str, basis: str, sampler: str | None) -> Result:
    model = build_model(data, basis)
    step = sampler and getattr(pcn, sampler)(model=model)
    draws, tune = (200, 200) if basis == "dense" else (1000, 500)
    run = timed_sample(model, step, draws, tune, var_names=["f_coeffs"])
    fields = model["f"].tag.basis.apply(run.idata.posterior["f_coeffs"].values)
    return rates(fields, run.seconds, run.age)


def report(data: str) -> str:
    runs = {
        f"`{name}`, `CirculantBasis`": ("circulant", name)
        for name in ("PCN_MV", "PCNL_V", "InfHMC")
    }
    runs |= {"nutpie, `CirculantBasis`": ("circulant", None), "nutpie, dense": ("dense", None)}
    results = [isolated(measure, data, *arguments) for arguments in runs.values()]
    rows = [
        [label, run["median"], run["minimum"], run["square"], run["median"] / results[-1]["median"]]
        for label, run in zip(runs, results, strict=True)
    ]
    return table(
        ["Sampler", "Median ESS/s", "Minimum", "Centred square", "Over dense nutpie"], rows
    )

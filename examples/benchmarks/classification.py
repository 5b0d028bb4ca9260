"""Gaussian-process classification on five data sets."""

import time

import numpy as np
import pymc as pm

import pymc_pcn as pcn
from examples.benchmarks import blackjax_peers
from examples.benchmarks.measure import Result, age, isolated, rates, table, timed_sample
from examples.classification import build_model, load

NAMES = ("ripley", "heart", "pima", "australian", "german")
OURS = ("PCN_MV", "PCNL_V", "InfHMC")
NUTPIE = "nutpie, KL coefficients"


def on_coefficients(name: str, data: str, sampler: str | None) -> Result:
    dataset = load(name, data)
    model, basis = build_model(dataset)
    step = sampler and getattr(pcn, sampler)(model=model)
    draws = 12_000 if len(dataset.y) < 300 else 5000
    run = timed_sample(model, step, draws, var_names=["f_coeffs"])
    return rates(basis.apply(run.idata.posterior["f_coeffs"].values), run.seconds, run.age)


def nuts_on_latent(name: str, data: str) -> Result:
    X, y, variance, lengthscale = load(name, data)
    cov = variance * pm.gp.cov.ExpQuad(X.shape[1], ls=lengthscale)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.gp.Latent(cov_func=cov).prior("f", X), observed=y)
        run = timed_sample(model, pm.NUTS(), 500, var_names=["f_rotated_"])
    factor = np.linalg.cholesky(cov(X).eval(mode="FAST_COMPILE") + 1e-6 * np.eye(len(y)))
    return rates(run.idata.posterior["f_rotated_"].values @ factor.T, run.seconds, run.age)


def with_every_default(name: str, data: str, sampler: str | None) -> Result:
    """ESS over the whole call, with its compilation, tuning, progress bar and checks."""
    model, _ = build_model(load(name, data))
    with model:
        start = time.perf_counter()
        idata = pm.sample(step=sampler and getattr(pcn, sampler)())
    return rates(idata.posterior["f"].values, time.perf_counter() - start, age())


def report(data: str) -> str:
    for sampler in OURS:  # the kernels are compiled once for good
        isolated(on_coefficients, "ripley", data, sampler)
    results: dict[str, list[Result]] = {}
    for name in NAMES:
        runs = {f"`{sampler}`": (on_coefficients, name, data, sampler) for sampler in OURS} | {
            NUTPIE: (on_coefficients, name, data, None),
            "PyMC's NUTS, `pm.gp.Latent`": (nuts_on_latent, name, data),
            "BlackJAX mGrad": (blackjax_peers.mgrad, name, data),
            "BlackJAX elliptical slice": (blackjax_peers.elliptical_slice, name, data),
        }
        for label, call in runs.items():
            results.setdefault(label, []).append(isolated(*call, cold=True))
    defaults = {
        label: [isolated(with_every_default, name, data, sampler, one_core=False) for name in NAMES]
        for label, sampler in (("`pm.sample(step=PCN_MV())`", "PCN_MV"), ("`pm.sample()`", None))
    }

    def compare(title: str, key: str, source: dict[str, list[Result]], peer: str) -> str:
        rows = []
        for label, runs in source.items():
            values = np.array([run[key] for run in runs])
            ratios = values / [run[key] for run in source[peer]]
            rows.append([label, *values, np.exp(np.log(ratios).mean())])
        return table([title, *map(str.title, NAMES), "Over nutpie"], rows)

    titles = {
        "median": "Median ESS/s",
        "minimum": "Minimum ESS/s",
        "square": "Median ESS/s, centred square",
        "cold": "Cold seconds to ESS 1,000",
    }
    tables = [compare(title, key, results, NUTPIE) for key, title in titles.items()]
    tables.append(compare("Every default: median ESS/s", "median", defaults, "`pm.sample()`"))
    return "\n\n".join(tables)

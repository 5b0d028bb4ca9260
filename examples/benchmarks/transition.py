"""The cost of one pCN transition on German, against PyMC's own log-density and gradient."""

import timeit

import pymc_pcn as pcn
from examples.benchmarks.measure import Result, isolated, table, timed_sample
from examples.classification import build_model, load


def measure(data: str) -> Result:
    model, _ = build_model(load("german", data))
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = model.initial_point()["f_coeffs"] + 0.1
    gradient = min(timeit.repeat(lambda: function(point), number=500, repeat=5)) / 500
    step = pcn.PCN(model=model, substeps=50)
    run = timed_sample(model, step, draws=500, tune=50, var_names=["f_coeffs"])
    return {"transition": run.seconds / 500 / 50, "gradient": gradient}


def report(data: str) -> str:
    result = isolated(measure, data)
    times = [1e6 * result["transition"], 1e6 * result["gradient"]]
    header = ["Data", "`PCN` transition, µs", "Log-density and gradient, µs", "Ratio"]
    return table(header, [["German", *times, times[0] / times[1]]])

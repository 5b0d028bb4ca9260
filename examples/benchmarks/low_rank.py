"""nutpie's low-rank adaptation on the classification problems."""

from examples.benchmarks.classification import NAMES, on_coefficients
from examples.benchmarks.measure import Result, isolated, rates, table, timed_sample
from examples.classification import build_model, load


def measure(name: str, data: str) -> Result:
    model, basis = build_model(load(name, data))
    options = {"var_names": ["f_coeffs"], "nuts": {"adaptation": "low_rank"}}
    run = timed_sample(model, None, draws=1000, tune=400, **options)
    coeffs = run.idata.posterior["f_coeffs"].values
    # Its tuning is mostly linear algebra, so the draws are timed by the plain mode's gradients.
    gradients = float(run.idata.sample_stats["n_steps"].sum())
    plain = timed_sample(model, None, draws=1000, tune=400, var_names=["f_coeffs"])
    seconds = plain.seconds * gradients / float(plain.idata.sample_stats["n_steps"].sum())
    tuning = run.idata.posterior.attrs["sampling_time"] - seconds
    return rates(basis.apply(coeffs), seconds, run.age) | {"tuning": tuning}


def report(data: str) -> str:
    ours = [isolated(on_coefficients, name, data, "InfHMC") for name in NAMES]
    theirs = [isolated(measure, name, data) for name in NAMES]
    rows = [
        [
            f"`InfHMC` over it, {key} ESS/s",
            *(a[key] / b[key] for a, b in zip(ours, theirs, strict=True)),
        ]
        for key in ("median", "minimum")
    ]
    rows.append(["Its seconds of tuning", *(run["tuning"] for run in theirs)])
    return table(["nutpie, low rank", *map(str.title, NAMES)], rows)

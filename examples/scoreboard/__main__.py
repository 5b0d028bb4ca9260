"""Run the scoreboard, and write its tables in docs/scoreboard.md.

    python -m examples.scoreboard --data DIR [--tables NAME ...] [--only MODEL ...]

It takes nearly three hours, most of it nutpie's, and the machine should be otherwise idle.
"""

import argparse
import json
import os
from pathlib import Path

import numpy as np

from examples.benchmarks.__main__ import replace_section
from examples.benchmarks.measure import RESULTS, Result, isolated, number, table
from examples.scoreboard import (
    headline,
    hyperparameters,
    many,
    markov,
    measure,
    solver_table,
    unsuited,
)

TABLES = {"hyperparameters": hyperparameters.MODELS, "markov": markov.MODELS, "many": many.MODELS}
TABLES["unsuited"] = unsuited.MODELS
MODELS = {model.__name__: table for table, models in TABLES.items() for model in models}
SECTIONS = [*TABLES, "solvers"]
PEER_MODELS = {"new_york_besag": "new_york"}  # the same posterior, as suits NUTS better
HEADER = ["Model", "`auto()`", "Score", "After tuning", "nutpie", "Score", "After tuning"]
HEADER += ["Ratio", "Gap"]


def published(name: str, data: Path) -> Result | None:
    if name != "accel":
        return None
    given = json.loads((data / "accel_mean_value.json").read_text())
    columns = {"means": "mean_value", "errors": "mcse_mean"}
    return {key: dict(zip(given["names"], given[c], strict=True)) for key, c in columns.items()}


def rate(run: Result) -> float:
    """ESS/s whether or not it converged."""
    return run["ess"] / run["seconds"] if "ess" in run else 0.0


def cells(run: Result) -> list:
    if "ess" not in run:
        return [f"cut at {run['seconds']:.0f} s, {run['progress']:.0%} done", "0", ""]
    doubt = f", R-hat {run['rhat']:.2f}" if run["rhat"] > measure.MOST_RHAT else ""
    summary = f"{run['seconds']:.0f} s → {number(run['ess'])}{doubt}"
    return [summary, measure.score(run), run["ess"] / run["after_tuning"]]


def beside_nuts(name: str, data: Path) -> list:
    key = f"unsuited.{name}", str(data)
    ours, nuts = (isolated(measure.median_run, *key, is_auto) for is_auto in (True, False))
    summaries = [cell for run in (ours, nuts) for cell in (cells(run)[0], rate(run))]
    return [f"`{name}`", f"`{ours['step']}`", *summaries, rate(ours) / rate(nuts)]


def report(name: str, models: list[str], data: Path, limit: float) -> str:
    if name == "solvers":
        return solver_table.report(data)
    if name == "unsuited":
        header = ["Model", "Choice", "`auto()`", "ESS/s", "PyMC's NUTS", "ESS/s", "Ratio"]
        return table(header, [beside_nuts(model, data) for model in models])
    return table(HEADER, [row(model, data, limit) for model in models])


def row(name: str, data: Path, limit: float) -> list:
    key, other = (
        (f"{MODELS[name]}.{own}", str(data)) for own in (name, PEER_MODELS.get(name, name))
    )
    isolated(measure.ours, *key, 10)  # these two fill the caches
    isolated(measure.peer, *other, "diag", 0)
    ours, peers = (
        isolated(measure.ours, *key),
        {"diag": isolated(measure.peer, *other, "diag", limit)},
    )
    # After so long, even independent draws would not beat the first.
    useful = measure.CHAINS * measure.DRAWS / max(rate(peers["diag"]), 1e-9)
    peers["low_rank"] = isolated(measure.peer, *other, "low_rank", limit, min(useful, 2 * limit))
    kind, peer = max(peers.items(), key=lambda item: rate(item[1]))
    truths = [run for run in peers.values() if run.get("rhat", np.inf) <= measure.MOST_RHAT]
    truths += filter(None, [published(name, data)])
    gaps = [measure.largest_gap(ours, truth) for truth in truths if ours["means"]]
    ratio = measure.score(ours) / rate(peer) if rate(peer) else ""
    summary, *rates = cells(peer)
    return [f"`{name}`", *cells(ours), f"{kind}: {summary}", *rates, ratio, max(gaps, default="")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, metavar="DIR", required=True)
    parser.add_argument("--tables", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--only", nargs="+", choices=MODELS, help="print these rows, write nothing")
    parser.add_argument("--limit", type=float, default=300, help="seconds that a peer may take")
    parser.add_argument("--resume", type=Path, metavar="DIR", help="keep and reuse results here")
    args = parser.parse_args()
    if not (args.data / "radon_mn.json").is_file():
        parser.error(f"{args.data} is not the data folder. docs/scoreboard.md lists its files.")
    if args.resume:
        args.resume.mkdir(parents=True, exist_ok=True)
        os.environ[RESULTS] = str(args.resume)
    for model in args.only or ():
        print(report(MODELS[model], [model], args.data, args.limit), flush=True)
    for name in () if args.only else args.tables:
        text = report(name, [m.__name__ for m in TABLES.get(name, ())], args.data, args.limit)
        print(text, flush=True)
        replace_section(Path(__file__).parents[2] / "docs" / "scoreboard.md", name, text)
        if name in headline.TITLES:
            headline.main()


if __name__ == "__main__":
    main()

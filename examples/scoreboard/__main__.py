"""Run the scoreboard, and write its tables in docs/scoreboard.md.

    python -m examples.scoreboard --data DIR [--tables NAME ...] [--only MODEL ...]

It takes hours, most of all while peers.json fills, and the machine should be otherwise idle.
"""

import argparse
import json
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from subprocess import TimeoutExpired

from examples.benchmarks.measure import RESULTS, Result, isolated, number, table
from examples.scoreboard import (
    headline,
    hyperparameters,
    large,
    likelihoods,
    many,
    markov,
    measure,
    page,
    peer,
    score,
    solver_table,
    surveys,
    unsuited,
)

TABLES = {"hyperparameters": hyperparameters.MODELS, "markov": markov.MODELS, "many": many.MODELS}
TABLES |= {"likelihoods": likelihoods.MODELS, "large": large.MODELS, "surveys": surveys.MODELS}
TABLES |= {"unsuited": unsuited.MODELS}
MODELS = {model.__name__: table for table, models in TABLES.items() for model in models}
SECTIONS = [*TABLES, "solvers"]
PEER_MODELS = {"new_york_besag": "new_york"}  # the same posterior, as suits NUTS better
HEADER = ["Model", "`auto()`, seconds", "Run", "After tuning", "nutpie, seconds", "Run"]
HEADER += ["After tuning", "Gain", "Gap"]
NUTS_HEADER = ["Model", "Choice", "`auto()`", "ESS/s", "PyMC's NUTS", "ESS/s", "Ratio"]


def published(name: str, data: Path) -> Result | None:
    if name != "accel":
        return None
    given = json.loads((data / "accel_mean_value.json").read_text())
    columns = {"means": "mean_value", "errors": "mcse_mean"}
    return {key: dict(zip(given["names"], given[c], strict=True)) for key, c in columns.items()}


def outcome(run: Result) -> str:
    doubt = "" if run["rhat"] < score.MOST_RHAT else f", R-hat {run['rhat']:.2f}"
    return number(run["ess"]) + doubt


def cells(run: Result) -> list:
    kind = f"{run['adaptation']}: " if "adaptation" in run else ""
    summary = kind + (f"{run['draws']:,} draws → {outcome(run)}" if "ess" in run else "cut")
    if not score.is_reached(run):
        return [f"> {number(run['seconds'])}", summary, ""]
    return [run["seconds"], summary, run["ess"] / run["after_tuning"]]


def beside_nutpie(name: str, data: Path, limit: float, call: Callable[..., Result]) -> list:
    own, other = (f"{MODELS[name]}.{each}" for each in (name, PEER_MODELS.get(name, name)))
    call(measure.fill_caches, own, str(data), limit)
    ours = score.lengthen(
        lambda draws: call(measure.ours, own, str(data), draws, limit), measure.DRAWS, limit
    )
    peers = peer.runs(other, str(data), limit, call)
    truths = [*filter(score.is_reached, peers), *filter(None, [published(name, data)])]
    gaps = [score.largest_gap(ours, truth) for truth in truths if ours.get("means")]
    best = score.better(peers)
    return [*cells(ours), *cells(best), score.gain(ours, best), max(gaps, default="")]


def beside_nuts(name: str, data: Path, limit: float, call: Callable[..., Result]) -> list:
    key = f"unsuited.{name}", str(data)
    runs = [call(measure.median_run, *key, is_auto) for is_auto in (True, False)]
    ours, nuts = (
        [f"{run['seconds']:.0f} s → {outcome(run)}", run["ess"] / run["seconds"]] for run in runs
    )
    has_converged = all(run["rhat"] < score.MOST_RHAT for run in runs)
    return [f"`{runs[0]['step']}`", *ours, *nuts, ours[1] / nuts[1] if has_converged else ""]


def layout(section: str) -> tuple[list[str], Callable[..., list]]:
    return (NUTS_HEADER, beside_nuts) if section == "unsuited" else (HEADER, beside_nutpie)


def row(name: str, data: Path, limit: float, call: Callable[..., Result]) -> list:
    header, compare = layout(MODELS[name])
    try:
        return [f"`{name}`", *compare(name, data, limit, call)]
    except TimeoutExpired:
        return [f"`{name}`", "a run hung", *[""] * (len(header) - 2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, metavar="DIR", required=True)
    parser.add_argument("--tables", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--only", nargs="+", choices=MODELS, help="print these rows; edit no page")
    parser.add_argument("--limit", type=float, default=900, help="CPU seconds that a run may take")
    parser.add_argument("--resume", type=Path, metavar="DIR", help="keep and reuse results here")
    args = parser.parse_args()
    if not (args.data / "radon_mn.json").is_file():
        parser.error(f"{args.data} is not the data folder. docs/scoreboard.md lists its files.")
    if args.resume:
        args.resume.mkdir(parents=True, exist_ok=True)
        os.environ[RESULTS] = str(args.resume)
    # A run checks its limit between draws, and one process may make several runs.
    call = partial(isolated, timeout=3600 + 5 * args.limit)
    measured = partial(row, data=args.data, limit=args.limit, call=call)
    for model in args.only or ():
        print(table(layout(MODELS[model])[0], [measured(model)]), flush=True)
    for name in () if args.only else args.tables:
        if name == "solvers":
            page.write(name, solver_table.HEADER, solver_table.rows(args.data, call), n_names=3)
        else:
            page.write(name, layout(name)[0], (measured(m.__name__) for m in TABLES[name]))
        if name in headline.TITLES:
            headline.main()


if __name__ == "__main__":
    main()

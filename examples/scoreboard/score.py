"""The score: CPU seconds to a worst bulk ESS of 1,000, with R-hat under 1.02."""

import warnings
from collections.abc import Callable

import arviz as az
import numpy as np
import xarray as xr

from examples.benchmarks.measure import Result, number

TARGET, MOST_RHAT = 1000, 1.02
LEAST_DRAWS, MOST_DRAWS = 200, 32_000  # of a chain. ArviZ caps the ESS of n draws at n log₁₀ n
LENGTHS = np.geomspace(LEAST_DRAWS, MOST_DRAWS, 54).round().astype(int).tolist()  # a tenth apart


def worst(draws: xr.Dataset) -> Result:
    """A variable that never moved has an R-hat of NaN, which meets no target."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sizes, rhats = az.ess(draws, method="bulk"), az.rhat(draws)
        return {
            "ess": float(np.min([sizes[name].min() for name in draws])),
            "rhat": float(np.max([rhats[name].max() for name in draws])),
        }


def is_reached(run: Result) -> bool:
    return "ess" in run and run["ess"] >= TARGET and run["rhat"] < MOST_RHAT


def needed(draws: xr.Dataset) -> Result:
    """The fewest draws from which on the target stays met, or all of them if it is not."""
    found = worst(draws) | {"draws": draws.sizes["draw"]}
    for length in reversed([n for n in LENGTHS if n < found["draws"] and is_reached(found)]):
        shorter = worst(draws.isel(draw=slice(length))) | {"draws": length}
        if not is_reached(shorter):
            break
        found = shorter
    return found


def lengthen(sample: Callable[[int], Result], draws: int, limit: float) -> Result:
    """Repeat a run with more draws until it meets the target, `MOST_DRAWS` or `limit` seconds.

    A run that was cut has no "ess". The one before it then stands.
    """
    run = sample(draws)
    while "ess" in run and not is_reached(run):
        wanted = draws * max(2, 1.3 * TARGET / run["ess"])
        affordable = draws * (1 + 0.8 * (limit - run["seconds"]) / run["after_tuning"])
        more = int(min(wanted, affordable, MOST_DRAWS))
        if more < 1.1 * draws or "ess" not in (longer := sample(more)):
            break
        run, draws = longer, more
    return run


def shortened(seconds: float, after_tuning: float, share: float) -> Result:
    """The times of a run, had it made only this share of its draws."""
    return {"seconds": seconds - (1 - share) * after_tuning, "after_tuning": share * after_tuning}


def scaled(short: Result, gradients: int, pace: float) -> Result:
    """The times of a `short` run, had it gone on to so many gradients after tuning."""
    more = gradients - short["gradients"]
    return {"seconds": short["seconds"] + pace * more, "after_tuning": pace * gradients}


def better(runs: list[Result]) -> Result:
    """The fastest to the target. If none got there, only the least of their bounds holds."""
    return min(runs, key=lambda run: (not is_reached(run), run["seconds"]))


def gain(ours: Result, peer: Result) -> str:
    """The time of a run that fell short is a lower bound, so then the gain is a bound too."""
    signs = {(True, True): "", (True, False): "> ", (False, True): "< "}
    sign = signs.get((is_reached(ours), is_reached(peer)))
    return "" if sign is None else sign + number(peer["seconds"] / ours["seconds"])


def largest_gap(run: Result, other: Result) -> float:
    """Between the two runs' means of the hyperparameters, in Monte Carlo errors."""
    gaps = [
        np.subtract(means, other["means"][name])
        / np.hypot(run["errors"][name], other["errors"][name])
        for name, means in run["means"].items()
    ]
    return max((float(np.abs(gap).max()) for gap in gaps), default=0.0)

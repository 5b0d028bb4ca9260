"""nutpie's score. Its draws to the target are found once and stored; only a short run is timed."""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from examples.benchmarks.measure import Result
from examples.scoreboard import score
from examples.scoreboard.measure import CHAINS, SEED, build, judge

STORE = Path(__file__).with_name("peers.json")


def timed(model: Any, adaptation: str, draws: int, limit: float) -> tuple[Any, Result]:
    """With nutpie's own length of tuning. The trace is None if the call takes `limit` seconds."""
    import nutpie

    start, done = time.process_time(), [0]
    running = nutpie.sample(
        nutpie.compile_pymc_model(model), draws=draws, chains=CHAINS, cores=1, seed=SEED,
        adaptation=adaptation, progress_bar=False, blocking=False,
        progress_callback=lambda chains: done.append(sum(c.total_num_steps for c in chains)),
    )  # fmt: skip
    began = time.process_time()
    while True:
        sampling = time.process_time() - began  # the last wait also converts the trace
        with suppress(TimeoutError):
            trace = running.wait(timeout=0.01)
            break
        if (seconds := time.process_time() - start) > limit:
            running.cancel()
            return None, {"seconds": seconds, "pace": sampling / max(done[-1], 1)}
    before, after = (
        int(trace[group]["n_steps"].sum()) for group in ("warmup_sample_stats", "sample_stats")
    )
    pace = sampling / (before + after)  # nutpie does not say when tuning ended
    return trace, {"seconds": time.process_time() - start, "pace": pace, "gradients": after}


def short_run(name: str, data: str, adaptation: str, limit: float) -> Result:
    """No shorter run can meet the target, so if this one is cut its time is a bound."""
    model = build(name, data)
    times = timed(model, adaptation, score.LEAST_DRAWS, limit)[1]
    return times | {"log_density": log_density(model)}


def log_density(model: Any) -> float:
    """At a fixed point, so that it changes with the model or its data."""
    rng, start = np.random.default_rng(0), model.initial_point(SEED)
    point = {name: rng.normal(value, 0.1, value.shape) for name, value in start.items()}
    return float(model.compile_logp()(point))


def long_run(name: str, data: str, adaptation: str, limit: float) -> Result:
    """The draws and gradients to the target, or as far toward it as the caps allow."""

    def sample(draws: int) -> Result:
        model = build(name, data)
        trace, times = timed(model, adaptation, draws, limit if draws > first else np.inf)
        if trace is None:
            return times
        run = judge(model, trace.posterior)
        run["gradients"] = int(trace["sample_stats"]["n_steps"][:, : run["draws"]].sum())
        return run | score.scaled(times, run["gradients"], times["pace"])

    first = score.LEAST_DRAWS  # the short run, which is known to end in time
    run = score.lengthen(sample, first, limit)
    kept = ["draws", "gradients", "ess", "rhat", *["means", "errors"] * score.is_reached(run)]
    return {key: run[key] for key in kept}


def stored(key: str, log_density: float, limit: float, find: Callable[[], Result]) -> Result:
    """A record is stale if the model or the rules changed, or if it fell short in less time."""
    records = json.loads(STORE.read_text()) if STORE.exists() else {}
    rules = [score.TARGET, score.MOST_RHAT, score.MOST_DRAWS, CHAINS]
    record = records.get(key)
    if not (
        record
        and record["rules"] == rules
        and np.isclose(record["log_density"], log_density, rtol=1e-9)
        and (score.is_reached(record) or record["limit"] >= limit)
    ):
        records[key] = find() | {"rules": rules, "log_density": log_density, "limit": limit}
        lines = [f"{json.dumps(name)}: {json.dumps(records[name])}" for name in sorted(records)]
        STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return records[key]


def runs(name: str, data: str, limit: float, call: Callable[..., Result]) -> list[Result]:
    """One for each adaptation. `call` runs a function in a new process."""
    call(short_run, name, data, "diag", 0)  # which fills the caches
    found: list[Result] = []
    for adaptation in ("diag", "low_rank"):
        useful = min([limit, *(run["seconds"] for run in found if score.is_reached(run))])
        run = call(short_run, name, data, adaptation, useful) | {"adaptation": adaptation}
        if "gradients" in run:
            key = f"{name}, {adaptation}, seed {SEED}, nutpie {version('nutpie')}"
            find = partial(call, long_run, name, data, adaptation, limit)
            record = stored(key, run["log_density"], limit, find)
            # Low-rank tuning is mostly linear algebra, so the first run shows a gradient's cost.
            pace = min(each["pace"] for each in (*found, run))
            run |= record | score.scaled(run, record["gradients"], pace)
        found.append(run)
    return found

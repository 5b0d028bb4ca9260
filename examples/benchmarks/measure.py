"""How every benchmark is run and timed."""

import hashlib
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from examples.diagnostics import effective_size

Result = dict[str, Any]
RESULTS = "BENCHMARK_RESULTS"  # names a folder that keeps finished measurements


def isolated(
    function: Callable[..., Result],
    *arguments: Any,
    cold: bool = False,
    one_core: bool = True,
    timeout: float | None = None,
) -> Result:
    """Call `function` in a new process. A `cold` one starts with an empty PyTensor cache."""
    call = json.dumps([function.__module__, function.__name__, arguments])
    kept = None
    if RESULTS in os.environ:
        kept = Path(os.environ[RESULTS], hashlib.sha256(f"{call}{cold}".encode()).hexdigest()[:16])
        if kept.exists():
            return json.loads(kept.read_text())
    environment = os.environ | {"BENCHMARK_START": str(time.time())}
    if one_core:
        environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "BENCHMARK_PIN": "1"}
    with ExitStack() as stack:
        if cold:
            cache = stack.enter_context(tempfile.TemporaryDirectory())
            environment["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        command = [sys.executable, "-m", __name__, call]
        done = subprocess.run(
            command, env=environment, stdout=subprocess.PIPE, check=True, timeout=timeout
        )
    result = json.loads(done.stdout.splitlines()[-1])
    if kept is not None:
        kept.write_text(json.dumps(result))
    print(function.__name__, *arguments, result, file=sys.stderr, flush=True)
    return result


def age() -> float:
    """Seconds since this process was launched."""
    return time.time() - float(os.environ["BENCHMARK_START"])


@dataclass
class Timed:
    idata: Any
    seconds: float  # after tuning
    age: float


def timed_sample(model: Any, step: Any, draws: int, tune: int = 1000, **keywords: Any) -> Timed:
    """`pm.sample` on one core with a step of ours or PyMC's, or with nutpie if `step` is None."""
    import pymc as pm

    keywords = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False} | keywords
    keywords |= {"tune": tune, "compute_convergence_checks": False, "discard_tuned_samples": False}
    if step is None:
        idata = pm.sample(draws, model=model, nuts_sampler="nutpie", **keywords)
        # nutpie has no callback, so its time is shared out by gradient evaluations.
        before, after = (
            float(idata[group]["n_steps"].sum())
            for group in ("warmup_sample_stats", "sample_stats")
        )
        seconds = idata.posterior.attrs["sampling_time"] * after / (before + after)
        return Timed(idata, seconds, age())
    marks, ends = [], (tune - 1, tune + draws - 1)

    def mark(trace: Any, draw: Any) -> None:
        if draw.draw_idx in ends:
            marks.append(time.perf_counter())

    idata = pm.sample(draws, model=model, step=step, callback=mark, **keywords)
    return Timed(idata, sum(marks[1::2]) - sum(marks[::2]), age())


def rates(fields: np.ndarray, seconds: float, age_at_end: float) -> Result:
    """ESS/s of fields shaped (chain, draw, ...), and the cold time to a minimum ESS of 1,000."""
    fields = fields.reshape(*fields.shape[:2], -1)
    sizes = effective_size(fields)
    squares = effective_size((fields - fields.mean(axis=(0, 1))) ** 2)
    return {
        "median": np.median(sizes) / seconds,
        "minimum": sizes.min() / seconds,
        "square": np.median(squares) / seconds,
        "cold": age_at_end - seconds + 1000 * seconds / sizes.min(),
    }


def number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    cells = [[x if isinstance(x, str) else number(x) for x in row] for row in rows]
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *cells))


if __name__ == "__main__":
    if "BENCHMARK_PIN" in os.environ and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    logging.disable(logging.WARNING)
    module, name, values = json.loads(sys.argv[1])
    print("\n" + json.dumps(getattr(import_module(module), name)(*values), default=float))

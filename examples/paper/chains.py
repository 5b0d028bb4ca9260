"""Run one chain as the paper does, and measure it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

from examples.diagnostics import effective_size

#: The paper stores every transition and never stops adapting.
PAPER_CHAIN: dict[str, Any] = {"substeps": 1, "adapt_after_tuning": True}
_VALUES_AT_ONCE = 64


@dataclass(frozen=True)
class Length:
    """All iterations, those discarded first, and the stored draws in a chunk."""

    iterations: int
    burn_in: int
    chunk: int

    @property
    def stored(self) -> int:
        return self.iterations - self.burn_in

    @property
    def chunk_ends(self) -> np.ndarray:
        """In stored draws. Draws past the last whole chunk belong to none."""
        return np.arange(self.chunk, self.stored + 1, self.chunk)

    def __str__(self) -> str:
        return f"{self.iterations:,} iterations, of which {self.burn_in:,} are burn-in"


@dataclass(frozen=True)
class Run:
    """`beta` covers every iteration; the other fields start after burn-in. Times are CPU times."""

    length: Length
    draws: np.ndarray
    beta: np.ndarray
    potential: np.ndarray
    acceptance: float
    seconds: float
    chunk_seconds: np.ndarray


def run_chain(
    model: pm.Model,
    step: Any,
    length: Length,
    seed: int,
    n_stored: int | None = None,
    observe: Callable[[np.ndarray], None] | None = None,
) -> Run:
    """Sample on one thread, storing all or the `n_stored` leading coefficients of ``f``.

    `observe` sees all the coefficients of each draw after burn-in.
    """
    # PyMC's own trace would hold gigabytes of draws in float64, and then copy them.
    width = n_stored or model.initial_point()["f_coeffs"].size
    draws = np.empty((length.stored, width), np.float32)
    clock: list[float] = []

    def callback(trace: Any, draw: Any) -> None:
        count = draw.draw_idx + 1 - length.burn_in
        if count > 0:
            draws[count - 1] = draw.point["f_coeffs"][:width]
            if observe is not None:
                observe(draw.point["f_coeffs"])
        if count >= 0 and (count % length.chunk == 0 or count == length.stored):
            clock.append(time.process_time())

    with model, threadpool_limits(1):
        if "first" not in model.named_vars:
            pm.Deterministic("first", model["f_coeffs"][0])  # PyMC's trace cannot be empty
        idata = pm.sample(
            length.stored,
            tune=length.burn_in,
            step=step,
            chains=1,
            cores=1,
            random_seed=seed,
            var_names=["first"],
            callback=callback,
            discard_tuned_samples=False,
            compute_convergence_checks=False,
            progressbar=False,
        )
    if len(clock) <= -(-length.stored // length.chunk):
        raise KeyboardInterrupt  # PyMC swallows Ctrl-C, and half a run must not enter a table
    stats = idata.sample_stats
    return Run(
        length,
        draws,
        beta=np.r_[idata.warmup_sample_stats["beta"][0], stats["beta"][0]],
        potential=stats["potential"][0].to_numpy(),
        acceptance=float(stats["acceptance_rate"].mean()),
        seconds=clock[-1] - clock[0],
        chunk_seconds=np.diff(clock)[: len(length.chunk_ends)],
    )


def chunk_ess(values: np.ndarray, length: Length) -> np.ndarray:
    """The ESS within each chunk of `values`, which are shaped (draw, value)."""
    return np.array([effective_size(values[end - length.chunk : end]) for end in length.chunk_ends])


def field_ess(run: Run, basis: Any) -> tuple[float, np.ndarray]:
    """The median ESS over the field's values: of the whole run, and of each chunk."""
    modes = basis.apply(np.eye(basis.n_modes)).astype(run.draws.dtype)
    if modes.shape[1] > 700:  # the ESS of every value would take longer than the sampling
        modes = np.ascontiguousarray(modes[:, ::4])
    whole, chunks = [], []
    # A few values at a time, so that the field never takes as much memory as its coefficients.
    for start in range(0, modes.shape[1], _VALUES_AT_ONCE):
        values = (modes[:, start : start + _VALUES_AT_ONCE].T @ run.draws.T).T
        whole.append(effective_size(values))
        chunks.append(chunk_ess(values, run.length))
    return float(np.median(np.concatenate(whole))), np.median(np.hstack(chunks), axis=1)

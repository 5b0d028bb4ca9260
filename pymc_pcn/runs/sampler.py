"""The sampling loop. It touches no file, so it runs the same anywhere."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.stats.convergence import log_warning_stats
from pymc.step_methods.compound import flatten_steps
from pymc.util import RandomGeneratorState, random_generator_from_state

from pymc_pcn.compat import step_methods
from pymc_pcn.runs.draws import Column
from pymc_pcn.steps.failures import Alarm

BATCH_BYTES = 2**22
BATCH_SECONDS = 0.5

#: PyTensor compiles through global settings, so threads must take turns.
compiling = threading.RLock()

Point = dict[str, np.ndarray]


@dataclass
class Bookmark:
    """All that a chain needs to go on. `iteration` counts tuning too."""

    chain: int
    iteration: int = 0
    seconds: float = 0.0
    point: Point = field(default_factory=dict)
    steps: list[dict[str, Any]] = field(default_factory=list)
    #: For each name, the mean and the sum of squared deviations of the draws after tuning.
    moments: dict[str, list[np.ndarray]] = field(default_factory=dict)


@dataclass
class Batch:
    """Iterations `start` to `stop` of a chain, all in tuning or all after it."""

    chain: int
    start: int
    stop: int
    #: One array for each column; none if these iterations are not stored.
    values: list[np.ndarray]
    #: The state at `stop`, when a checkpoint is due.
    state: Bookmark | None = None
    #: They warn the caller on arriving from a worker.
    alarms: list[Alarm] = field(default_factory=list)


@dataclass
class Sampler:
    """A model and its step method, able to run any chain of a run, one at a time."""

    model: Any
    step: Any
    evaluate: Callable[[Point], Point]
    columns: list[Column]
    moments: list[str]
    starts: list[Point]
    rngs: list[RandomGeneratorState]
    tune: int
    draws: int
    warmup: bool
    blas_threads: int | None

    def __post_init__(self) -> None:
        self.methods = flatten_steps(self.step)
        self._unused = [
            (method, step_methods.get_state(method))
            for method in self.methods
            if not step_methods.resets_itself(method)
        ]
        #: The chain and iteration that the step stands at, between calls of `run`.
        self.position: tuple[int, int] | None = None
        self._has_run = False

    @property
    def total(self) -> int:
        return self.tune + self.draws

    def rewind(self) -> None:
        """Undo what PyMC's steps would carry from one chain into the next."""
        self.position = None
        for method, state in self._unused:
            step_methods.set_state(method, state)

    def _may_compile(self) -> AbstractContextManager[Any]:
        # A step may put off compiling until it is first called.
        return nullcontext() if self._has_run else compiling

    def _restore(self, state: Bookmark) -> None:
        self.rewind()
        rng = random_generator_from_state(self.rngs[state.chain])
        step_methods.start_chain(self.step, rng, self.tune, self.draws)
        if state.iteration > self.tune:
            self.step.stop_tuning()  # for a step that keeps this fact out of its state
        if state.iteration:
            for method, saved in zip(self.methods, state.steps, strict=True):
                step_methods.set_state(method, saved)

    def run(self, state: Bookmark, interval: float, limit: float = math.inf) -> Iterator[Batch]:
        """Continue a chain, giving its state after `interval` seconds or `limit` bytes of draws."""
        if self.position != (state.chain, state.iteration):
            with self._may_compile():
                self._restore(state)
        point = deepcopy(state.point if state.iteration else self.starts[state.chain])
        state = Bookmark(
            state.chain, state.iteration, state.seconds, point, [], deepcopy(state.moments)
        )
        saved_at, pending = time.monotonic(), 0
        while state.iteration < self.total:
            self.position = None
            deadline = min(time.monotonic() + BATCH_SECONDS, saved_at + interval)
            with self._may_compile():
                batch = self._advance(state, deadline)
            self._has_run = True
            pending += sum(values.nbytes for values in batch.values)
            now = time.monotonic()
            if now >= saved_at + interval or pending >= limit or state.iteration == self.total:
                batch.state = deepcopy(state)
                batch.state.steps = [step_methods.get_state(method) for method in self.methods]
                self.position = (state.chain, state.iteration)
            yield batch
            if batch.state is not None:
                # Timed from here, so that a slow disk cannot crowd out the sampling.
                saved_at, pending = time.monotonic(), 0

    def _advance(self, state: Bookmark, deadline: float) -> Batch:
        began, start, alarms = time.monotonic(), state.iteration, []
        tuning = start < self.tune
        columns = self.columns if self.warmup or not tuning else []
        room = BATCH_BYTES // max(sum(column.nbytes for column in columns), 1)
        rows = min(max(room, 1), (self.tune if tuning else self.total) - start)
        buffers = [np.empty((rows, *column.shape), column.dtype) for column in columns]
        for row in range(rows):
            if state.iteration == self.tune:
                self.step.stop_tuning()
            state.point, stats = self.step.step(state.point)
            state.iteration += 1
            log_warning_stats(stats)
            alarms += [record for record in stats if isinstance(record, Alarm)]
            if columns or not tuning:
                values = self.evaluate(state.point)
                for column, buffer in zip(columns, buffers, strict=True):
                    if column.sources:
                        found = [stats[i].get(key, column.blank) for i, key in column.sources]
                        buffer[row] = found if column.shape else found[0]
                    else:
                        buffer[row] = values[column.name]
                if not tuning:
                    for name in self.moments:
                        _accumulate(state.moments, name, values[name], state.iteration - self.tune)
            if time.monotonic() >= deadline:
                break
        state.seconds += time.monotonic() - began
        stored = [buffer[: state.iteration - start] for buffer in buffers]
        return Batch(state.chain, start, state.iteration, stored, alarms=alarms)


def _accumulate(moments: dict[str, list], name: str, value: np.ndarray, count: int) -> None:
    """Welford's update, a draw at a time, so that where a batch ends changes no bit."""
    if count == 1:
        moments[name] = [np.zeros(np.shape(value)), np.zeros(np.shape(value))]
    mean, squares = moments[name]
    deviation = value - mean
    mean += deviation / count
    squares += deviation * (value - mean)

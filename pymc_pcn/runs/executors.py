"""Where chains run: in this process, in processes of their own, or on an executor.

Each way is a stream of batches. Only the caller writes them to disk, so workers need no shared
file system, and a worker that was given up for lost can do no harm if it comes back.
"""

import concurrent.futures as futures
import logging
import multiprocessing
import os
import signal
import threading
import traceback
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import Any

import cloudpickle

from pymc_pcn.numerics.threads import limited_blas
from pymc_pcn.runs.codec import size_of
from pymc_pcn.runs.sampler import Batch, Bookmark, Sampler, compiling

_log = logging.getLogger("pymc.pcn")

#: Times in a row that a chain may lose its worker without reaching a new checkpoint.
RETRIES = 3
#: A task returns once it holds this many bytes of draws, or twice the size of its state.
TASK_BYTES = 2**24

Batches = Generator[Batch, None, None]
Loader = Callable[[int], Bookmark]


class _Failure:
    """An exception of the model or the step, as opposed to the loss of a worker."""

    def __init__(self, error: Exception) -> None:
        self.text = "".join(traceback.format_exception(error))
        try:
            self.error = cloudpickle.dumps(error)
            cloudpickle.loads(self.error)
        except Exception:
            self.error = cloudpickle.dumps(RuntimeError(repr(error)))

    def exception(self, chain: int) -> Exception:
        error = cloudpickle.loads(self.error)
        error.add_note(f"In the worker of chain {chain}:\n{self.text}")
        return error


def _count_loss(losses: Counter[int], chain: int, cause: str) -> None:
    losses[chain] += 1
    if losses[chain] > RETRIES:
        raise RuntimeError(
            f"Chain {chain} lost its worker {losses[chain]} times in a row ({cause}). Look for a "
            "crash in the forward model, a lack of memory, or a script without `if __name__ == "
            "'__main__':`. With `cores=1` and no executor, the chain runs in this process."
        )
    _log.warning("Chain %d lost its worker (%s). It goes on from its last state.", chain, cause)


def _pickled(sampler: Sampler) -> bytes:
    try:
        return cloudpickle.dumps(sampler)
    except Exception as error:
        raise TypeError(
            f"The model cannot be sent to a worker ({error}). Have the forward model open its "
            "files, connections and solvers on first use, or pass `cores=1` and no executor."
        ) from error


def in_this_process(sampler: Sampler, chains: list[int], load: Loader, interval: float) -> Batches:
    try:
        for chain in chains:
            yield from sampler.run(load(chain), interval)
    finally:
        sampler.rewind()


def in_processes(
    sampler: Sampler, chains: list[int], load: Loader, interval: float, cores: int, context: Any
) -> Batches:
    """One process for each chain, `cores` at a time."""
    payload = sampler if context.get_start_method() == "fork" else _pickled(sampler)
    waiting, losses = list(chains), Counter[int]()
    running: dict[Any, tuple[int, Any]] = {}

    def end(pipe: Any) -> int:
        process = running.pop(pipe)[1]
        process.kill()
        process.join()
        pipe.close()
        return process.exitcode

    try:
        while waiting or running:
            while waiting and len(running) < cores:
                chain = waiting.pop(0)
                pipe, far_end = context.Pipe(duplex=False)
                arguments = (payload, load(chain), interval, far_end)
                process = context.Process(target=_serve, args=arguments, daemon=True)
                process.start()
                running[pipe] = (chain, process)
                far_end.close()
            ready: list[Any] = wait(list(running))
            for pipe in ready:
                chain, process = running[pipe]
                try:
                    batch = pipe.recv()
                except (EOFError, OSError):
                    process.join(1)
                    _count_loss(losses, chain, f"exit code {end(pipe)}")
                    waiting.insert(0, chain)
                    continue
                if isinstance(batch, _Failure):
                    raise batch.exception(chain)
                yield batch
                if batch.state is not None:
                    losses[chain] = 0
                if batch.stop == sampler.total:
                    process.join(1)
                    end(pipe)
    finally:
        for pipe in list(running):
            end(pipe)


def _serve(payload: Sampler | bytes, state: Bookmark, interval: float, pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the caller, which then ends us
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        sampler = cloudpickle.loads(payload) if isinstance(payload, bytes) else payload
        with limited_blas(sampler.blas_threads):
            for batch in sampler.run(state, interval):
                pipe.send(batch)
    except Exception as error:
        pipe.send(_Failure(error))


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@dataclass
class _Task:
    """A stretch of one chain. Running it twice gives the same draws."""

    run: str
    state: Bookmark
    seconds: float
    payload: bytes | None


def on_executor(
    sampler: Sampler, chains: list[int], load: Loader, interval: float, executor: futures.Executor
) -> Batches:
    """Each chain as a series of short tasks, so that any worker may take the next one."""
    run, payload = uuid.uuid4().hex, _pickled(sampler)
    losses = Counter[int]()
    running: dict[futures.Future, _Task] = {}

    def submit(state: Bookmark, seconds: float, with_model: bool) -> None:
        task = _Task(run, state, min(seconds, interval), payload if with_model else None)
        try:
            with warnings.catch_warnings():
                # Dask's remedy, to scatter the data, would lose it along with a worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                running[executor.submit(_work, task)] = task
        except futures.BrokenExecutor as error:
            raise RuntimeError(
                "The executor lost a worker and takes no more work. Call again with a new one, or "
                "use `cores=` or a Dask client, which replace lost workers."
            ) from error

    try:
        for chain in chains:
            submit(load(chain), 1.0, True)  # short at first, to show progress early
        while running:
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                task = running.pop(future)
                chain = task.state.chain
                try:
                    outcome = future.result()
                except Exception as error:
                    _count_loss(losses, chain, repr(error))
                    outcome = None
                if outcome is None:
                    submit(task.state, task.seconds, True)
                elif isinstance(outcome, _Failure):
                    raise outcome.exception(chain)
                else:
                    losses[chain] = 0
                    if outcome[-1].stop < sampler.total:
                        submit(outcome[-1].state, 2 * task.seconds, False)
                    yield from outcome
    finally:
        for future in running:
            future.cancel()
        with _idle_lock:
            _idle.pop(run, None)


# A worker keeps the samplers it has compiled, for the latest runs. No two threads share one.
_idle: dict[str, list[Sampler]] = {}
_idle_lock = threading.Lock()
_RUNS_KEPT = 2


def _work(task: _Task) -> list[Batch] | _Failure | None:
    """Run a task. `None` asks for it again with the model, which this worker lacks."""
    state = task.state
    with _idle_lock:
        idle = _idle[task.run] = _idle.pop(task.run, [])
        for run in list(_idle)[:-_RUNS_KEPT]:
            del _idle[run]
        idle.sort(key=lambda sampler: sampler.position == (state.chain, state.iteration))
        sampler = idle.pop() if idle else None
    try:
        if sampler is None:
            if task.payload is None:
                return None
            with compiling:
                sampler = cloudpickle.loads(task.payload)
        batches = []
        limit = max(TASK_BYTES, 2 * size_of(vars(state)))
        with limited_blas(sampler.blas_threads):
            for batch in sampler.run(state, task.seconds, limit):
                batches.append(batch)
                if batch.state is not None:
                    break
    except Exception as error:
        return _Failure(error)
    with _idle_lock:
        idle.append(sampler)
    return batches

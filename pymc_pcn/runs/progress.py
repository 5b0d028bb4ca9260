"""Progress, shown where `sample` was called."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

LOG_SECONDS = 60.0


@contextmanager
def show_progress(
    done: list[int], tune: int, total: int, enabled: bool
) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that takes a chain and the iteration it has reached."""
    if not enabled:
        yield lambda chain, iteration: None
        return

    def label(chain: int, iteration: int) -> str:
        phase = "tuning" if iteration < tune else "sampling" if iteration < total else "done"
        return f"Chain {chain}: {phase}"

    console = Console()
    bars = Progress(
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=console,
        speed_estimate_period=600,
        # A refresh thread could be holding a lock at the moment a worker is forked.
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    tasks = [
        bars.add_task(label(chain, at), total=total, completed=min(at, total))
        for chain, at in enumerate(done)
    ]
    # Rich's live display needs ipywidgets in a notebook. An output updated in place does not.
    output = _notebook_output(bars) if console.is_jupyter else None
    live = output is not None or (console.is_interactive and not console.is_jupyter)
    shown_at = time.monotonic()

    def show() -> None:
        if output is not None:
            output.update(bars.make_tasks_table(bars.tasks))
        elif live:
            bars.refresh()
        else:  # a batch job's log, where a bar would show only at the end
            lines = [f"{task.description} {task.completed}/{total}" for task in bars.tasks]
            print("; ".join(lines), flush=True)

    def update(chain: int, iteration: int) -> None:
        nonlocal shown_at
        bars.update(tasks[chain], completed=iteration, description=label(chain, iteration))
        if time.monotonic() - shown_at >= (0.2 if live else LOG_SECONDS):
            shown_at = time.monotonic()
            show()

    with nullcontext() if console.is_jupyter else bars:
        yield update
    if console.is_jupyter:
        show()


def _notebook_output(bars: Progress) -> Any:
    """A handle on a new output of the running cell, or None if there is no cell."""
    display = import_module("IPython.display").display  # optional, and partly untyped
    return display(bars.make_tasks_table(bars.tasks), display_id=True)

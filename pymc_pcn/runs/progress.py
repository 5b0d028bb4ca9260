"""Progress, shown where `sample` was called."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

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
    live = console.is_terminal or console.is_jupyter
    shown_at = time.monotonic()

    def update(chain: int, iteration: int) -> None:
        nonlocal shown_at
        bars.update(tasks[chain], completed=iteration, description=label(chain, iteration))
        if time.monotonic() - shown_at >= (0.2 if live else LOG_SECONDS):
            shown_at = time.monotonic()
            if live:
                bars.refresh()
            else:  # a batch job's log, where a bar would show only at the end
                lines = [f"{task.description} {task.completed}/{total}" for task in bars.tasks]
                print("; ".join(lines), flush=True)

    with bars:
        yield update

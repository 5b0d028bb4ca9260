"""The hooks, mostly private, by which PyMC 5 and 6 start, save and show a step."""

from collections.abc import Callable
from typing import Any

from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from rich.progress import TextColumn
from rich.table import Column


@dataclass_state
class FunctionSpaceState(StepMethodState):
    tune: bool
    chain: dict[str, Any] | None


class StepBase(ArrayStepShared):
    default_blocked = True
    _state_class = FunctionSpaceState

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a new chain. PyMC 6 calls this."""
        self.set_rng(rng)

    def set_rng(self, rng: Any) -> None:
        """Start a new chain. PyMC 5 calls this; in a worker process, it calls nothing else."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.reset_tuning()

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        # Metropolis has the same column, and a compound step shows one of each heading.
        headings = {"accept_rate": "Accept Rate", "beta": "Beta"}
        columns = [
            TextColumn(f"{{task.fields[{key}]:0.2f}}", table_column=Column(heading, ratio=1))
            for key, heading in headings.items()
        ]
        return columns, {key: [0.0] * n_chains for key in headings}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict], dict], ...]:
        return (lambda stats: {"accept_rate": stats["acceptance_rate"], "beta": stats["beta"]},)

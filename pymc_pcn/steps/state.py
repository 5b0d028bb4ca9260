"""Everything that a chain remembers, and its plain form for `sampling_state` and checkpoints."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from pymc_pcn.adaptation.base import Learner, Rows
from pymc_pcn.adaptation.hyper import HyperProposal
from pymc_pcn.adaptation.low_rank import LowRankLearner
from pymc_pcn.adaptation.mixing import Mixing
from pymc_pcn.adaptation.online import Moments, OnlineLearner
from pymc_pcn.adaptation.stand_in import StandIn
from pymc_pcn.adaptation.step_size import StepSize
from pymc_pcn.adaptation.surrogate import Linearisation, SurrogateLearner
from pymc_pcn.adaptation.tuner import Trial, Tuner
from pymc_pcn.adaptation.windowed import WindowedLearner
from pymc_pcn.kernels.frame import Position


@dataclass(eq=False)
class Queue:
    """Draws made ahead of PyMC's asking, a row each, of which `taken` have been handed over."""

    values: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    taken: int = 0
    _records: list[dict[str, float]] | None = None

    def record(self, row: int) -> dict[str, float]:
        """The stats of one draw. Python numbers are much quicker to hand on than NumPy's."""
        if self._records is None:
            rows = zip(*(column.tolist() for column in self.stats.values()), strict=True)
            self._records = [dict(zip(self.stats, values, strict=True)) for values in rows]
        return self._records[row]

    @property
    def is_empty(self) -> bool:
        return self.taken == len(self.stats["beta"])


@dataclass(eq=False)
class ChainState:
    position: Position
    tuner: Tuner
    values: dict[str, np.ndarray]  # of every variable that the step reads, as last seen or set
    checksum: int  # of the model's data
    queue: Queue | None = None
    is_frozen: bool = False
    reading: int = 0
    is_audited: bool = False  # with the present data
    n_failures: int = 0  # runs of transitions in which a proposal failed


# Checkpoints hold these names and their public fields. Changing one needs a migration.
_STORED = {
    kind.__name__: kind
    for kind in (
        *(ChainState, Position, Queue, Rows),
        *(Tuner, Trial, StepSize, Mixing, HyperProposal),
        *(Learner, OnlineLearner, Moments, WindowedLearner),
        *(LowRankLearner, StandIn, SurrogateLearner, Linearisation),
    )
}


def dump(value: Any) -> Any:
    """Nested dicts of arrays and scalars. Fields that start with "_" are caches, and left out."""
    if isinstance(value, Rows):
        return {"__type__": "Rows", "blocks": [value.array()] if value.blocks else []}
    if is_dataclass(value):
        names = [field.name for field in fields(value) if not field.name.startswith("_")]
        return {"__type__": type(value).__name__} | {n: dump(getattr(value, n)) for n in names}
    if isinstance(value, dict):
        return {key: dump(item) for key, item in value.items()}
    return value


def load(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    items = {key: load(item) for key, item in value.items() if key != "__type__"}
    return _STORED[value["__type__"]](**items) if "__type__" in value else items

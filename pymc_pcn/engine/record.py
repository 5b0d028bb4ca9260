"""What a chain has learnt, as nested dicts of arrays and numbers, for a checkpoint's cache."""

from dataclasses import fields, is_dataclass
from typing import Any, get_args, get_type_hints

from pymc_pcn.engine.chain import ChainState
from pymc_pcn.tuning.learner import Learner
from pymc_pcn.tuning.tuner import Tuner

RETIRED = "correction", "ceiling", "moves"  # fields of earlier releases that a chain can do without


def to_plain(value: Any) -> Any:
    """Fields that start with "_" can be made again, and are left out."""
    if not is_dataclass(value):
        return value
    names = [field.name for field in fields(value) if not field.name.startswith("_")]
    return {name: to_plain(getattr(value, name)) for name in names}


def from_plain(kind: Any, plain: Any, **kinds: type) -> Any:
    """Fill in a dataclass by its annotations or `kinds`: no class is named in what is stored."""
    kind = next((option for option in (kind, *get_args(kind)) if is_dataclass(option)), None)
    if kind is None or plain is None:
        return plain
    hints = get_type_hints(kind) | kinds
    # A field that has been removed does not matter if it was not in use.
    spare = {name for name, item in plain.items() if item is None or name in RETIRED} - set(hints)
    known = {name: item for name, item in plain.items() if name not in spare}
    return kind(**{name: from_plain(hints[name], item) for name, item in known.items()})


def load(plain: dict[str, Any], learner: type[Learner]) -> ChainState:
    """The inverse of `to_plain`."""
    state = from_plain(ChainState, plain | {"tuner": None})
    state.tuner = from_plain(Tuner, plain["tuner"], learner=learner)
    return state

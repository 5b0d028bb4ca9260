"""A chain's state as nested dicts of arrays and numbers. docs/checkpoint-format.md specifies it."""

from dataclasses import fields, is_dataclass
from typing import Any, get_args, get_type_hints

from pymc_pcn.engine.chain import ChainState
from pymc_pcn.references.coordinates import Position
from pymc_pcn.tuning.learner import Learner
from pymc_pcn.tuning.tuner import Calibration, Tuner

#: Raise this when a field of the tuner or of a learner changes its meaning. Chains that were
#: saved in tuning then tune again; nothing else in a checkpoint depends on it.
TUNING_VERSION = 3


class Outdated(Exception):
    """What a chain had learnt cannot be used by this release."""


def to_plain(value: Any) -> Any:
    """Fields that start with "_" are caches, and left out."""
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
    return kind(**{name: from_plain(hints[name], item) for name, item in plain.items()})


def dump(state: ChainState) -> dict[str, Any]:
    tuning = state.tuner and {"version": TUNING_VERSION, "state": to_plain(state.tuner)}
    return {"position": to_plain(state.position), **to_plain(state.tuned), "tuning": tuning}


def load(record: dict[str, Any], learner: type[Learner]) -> ChainState:
    tuning, tuner = record["tuning"], None
    if tuning is not None:
        try:
            if tuning["version"] != TUNING_VERSION:
                raise KeyError(tuning["version"])
            tuner = from_plain(Tuner, tuning["state"], learner=learner)
        except (KeyError, TypeError) as error:
            raise Outdated("its tuning was saved by another release") from error
    names = [field.name for field in fields(Calibration)]
    tuned = from_plain(Calibration, {name: record[name] for name in names if name in record})
    return ChainState(from_plain(Position, record["position"]), tuned, tuner)

"""Driving any PyMC step method: what differs between PyMC 5 and 6, and what its state omits."""

import dataclasses
import hashlib
import json
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import CompoundStep, flatten_steps
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdaptExp
from pymc.util import RandomGeneratorState, get_state_from_generator, random_generator_from_state

PYMC_5 = pm.__version__.startswith("5.")

# Attributes of PyMC's own steps that define the sampler and that sampling leaves alone.
_SETTINGS = (
    "Emax",
    "adapt_step_size",
    "early_max_treedepth",
    "max_steps",
    "max_treedepth",
    "path_length",
    "shuffle_dims",
    "target_accept",
    "transit_p",
    "tune_drop_fraction",
    "tune_interval",
    "tune_target",
)
# HMC omits its divergence count from `sampling_state`, and a user's step may declare no state.
_UNDECLARED = ("tune", "divergences")


def make_result(groups: dict[str, xr.Dataset]) -> Any:
    """The container that `pm.sample` returns."""
    if PYMC_5:
        import arviz

        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def result_groups(result: Any) -> dict[str, xr.Dataset]:
    return {name: group if PYMC_5 else group.to_dataset() for name, group in result.items()}


def check_supported(step: Any) -> None:
    for method in flatten_steps(step):
        if isinstance(method, PopulationArrayStepShared):
            raise ValueError(
                f"{type(method).__name__} moves all chains together, and pymc_pcn.sample runs "
                "each on its own. Use DEMetropolisZ, or pm.sample."
            )
        if isinstance(getattr(method, "potential", None), QuadPotentialDiagAdaptExp):
            raise ValueError(
                "PyMC cannot restore the state of QuadPotentialDiagAdaptExp. Use the default "
                "potential, or pm.sample."
            )


def resets_itself(method: Any) -> bool:
    """Whether starting a chain clears every trace of the one before, as in this package."""
    return hasattr(method, "settings")


def start_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Prepare a step for a new chain, as `pm.sample` does."""
    _seed(step, rng, tune, draws)
    step.tune = bool(tune)
    if hasattr(step, "reset_tuning"):
        step.reset_tuning()
    if hasattr(step, "iter_count"):
        step.iter_count = 0


def _seed(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    elif isinstance(step, CompoundStep):
        for method, child in zip(step.methods, rng.spawn(len(step.methods)), strict=True):
            _seed(method, child, tune, draws)
    else:
        step.set_rng(rng)


def get_state(method: Any) -> dict[str, Any]:
    """A copy of all that changes as one step method runs, as plain data."""
    if hasattr(method, "step_adapt"):
        # HMC adds to this list at every draw, and sampling never reads it.
        getattr(method.step_adapt, "_tuned_stats", []).clear()
    declared = _to_plain(method.sampling_state)
    extra = {name: getattr(method, name) for name in _UNDECLARED if hasattr(method, name)}
    if "rng" not in declared and hasattr(method, "rng"):
        extra["rng"] = _to_plain(get_state_from_generator(method.rng))
    return {"declared": declared, "extra": {k: v for k, v in extra.items() if k not in declared}}


def set_state(method: Any, state: dict[str, Any]) -> None:
    method.sampling_state = _from_plain(state["declared"], method.sampling_state)
    for name, value in state["extra"].items():
        if name == "rng":
            like = get_state_from_generator(method.rng)
            value = random_generator_from_state(_from_plain(value, like))
        setattr(method, name, value)
    if isinstance(method, pm.Metropolis):
        # PyMC 5 may leave a scalar where 6 assigns to an element.
        method.accept_rate_iter = np.atleast_1d(method.accept_rate_iter)


def _to_plain(state: Any) -> Any:
    if isinstance(state, RandomGeneratorState):
        return state._asdict()
    if not dataclasses.is_dataclass(state):
        return state
    changing = [f.name for f in dataclasses.fields(state) if not f.metadata.get("frozen")]
    return {name: _to_plain(getattr(state, name)) for name in changing}


def _from_plain(plain: Any, like: Any) -> Any:
    """Fill in a live state, so that no class is ever looked up by a name read from disk."""
    if isinstance(like, RandomGeneratorState):
        bit_generator(plain["bit_generator_state"]["bit_generator"])  # PyMC calls it unchecked
        return RandomGeneratorState(**plain)
    if not dataclasses.is_dataclass(like) or isinstance(like, type):
        return plain
    names = [f.name for f in dataclasses.fields(like) if f.name in plain]
    return dataclasses.replace(like, **{n: _from_plain(plain[n], getattr(like, n)) for n in names})


def bit_generator(name: str) -> Any:
    if name not in ("PCG64", "PCG64DXSM", "Philox", "SFC64", "MT19937"):
        raise ValueError(f"{name!r} is not one of NumPy's bit generators. Use an integer seed.")
    return getattr(np.random, name)


def describe(step: Any) -> list[dict[str, Any]]:
    """What tells this sampler from another, as JSON data."""
    methods = [
        {
            "class": type(method).__name__,
            "vars": [var.name for var in method.vars],
            "settings": method.settings if resets_itself(method) else _settings(method),
        }
        for method in flatten_steps(step)
    ]
    return json.loads(json.dumps(methods, default=lambda value: np.asarray(value).tolist()))


def _settings(method: Any) -> dict[str, Any]:
    settings = {name: getattr(method, name, None) for name in _SETTINGS}
    settings = {k: v for k, v in settings.items() if isinstance(v, int | float | str | np.number)}
    for name in ("potential", "proposal_dist"):
        if hasattr(method, name):
            settings[name] = type(getattr(method, name)).__name__
    proposal, potential = getattr(method, "proposal_dist", None), getattr(method, "potential", None)
    scales = {
        **getattr(method, "_untuned_settings", {}),
        "S": getattr(proposal, "s", getattr(proposal, "chol", None)),
        "step_scale": getattr(getattr(method, "step_adapt", None), "_initial_step", None),
        "mass": getattr(potential, "v", None),
    }
    for name, value in scales.items():
        if value is not None:
            # Single precision, because these are often computed.
            rounded = np.asarray(value, "<f4")
            digest = hashlib.sha256(rounded.tobytes()).hexdigest()[:16]
            settings[name] = f"{rounded.item():g}" if rounded.size == 1 else digest
    return settings

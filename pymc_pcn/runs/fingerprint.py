"""Telling whether a model is the one that a checkpoint was made with.

A graph has no form that is stable across PyMC versions, cannot see inside a black box, and holds
constants that differ in their last bits between machines. So models are compared by what they
compute, to a tolerance.
"""

import hashlib
import warnings
from typing import Any

import numpy as np
import pytensor
from pymc.backends.arviz import find_observations
from pytensor.compile.mode import Mode
from pytensor.tensor.random.basic import BernoulliRV
from pytensor.tensor.random.type import RandomType

from pymc_pcn.reading.density import terms_of
from pymc_pcn.runs.sampler import Point

# Distances from the starting point. The nearer ones still tell when a solver fails farther out.
_SCALES = (0.0, 0.05, 1.0)
_PROJECTIONS = 3
# Relative tolerances. The trailing modes of a nearly singular covariance are only reproducible
# to the square root of the machine precision, so computed values get more slack than data.
_DATA_TOLERANCE = {"double": 1e-10, "single": 1e-6}
_PROBE_TOLERANCE = {"double": 1e-6, "single": 1e-3}
_SMALLEST_CHANGE = 1e-12


def _noise(seed: int, size: int) -> np.ndarray:
    """Uniform on (-1, 1), from the raw stream, which NumPy promises never to change."""
    return (np.random.PCG64(seed).random_raw(size) >> np.uint64(11)) * 2.0**-52 - 1.0


def sketch(values: Any, tolerances: dict[str, float], relative: bool = True) -> dict[str, Any]:
    """A few numbers that change with any element: exactly for integers, else past a tolerance."""
    values = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    single = values.dtype == np.float32 or pytensor.config.floatX == "float32"
    flat = values.astype("<f8").ravel()
    finite = np.isfinite(flat)
    exact = ~finite if values.dtype.kind == "f" else flat
    flat[~finite] = 0.0
    peak = float(np.abs(flat).max(initial=0.0)) or 1.0
    flat = flat / peak
    norm = peak * float(np.linalg.norm(flat)) if relative else flat.size**0.5
    return {
        "shape": list(values.shape),
        "sha256": hashlib.sha256(exact.tobytes()).hexdigest()[:16],
        "sums": [peak * float(flat @ _noise(i, flat.size)) for i in range(_PROJECTIONS)],
        "tolerance": tolerances["single" if single else "double"] * norm,
    }


def _agree(old: dict[str, Any], new: dict[str, Any], slack: float) -> bool:
    same_form = old["shape"] == new["shape"] and old["sha256"] == new["sha256"]
    return same_form and np.allclose(old["sums"], new["sums"], 0, slack * old["tolerance"])


def _variables(point: Point) -> dict[str, str]:
    return {name: f"{value.dtype.name}{list(value.shape)}" for name, value in point.items()}


def _data(model: Any) -> dict[str, Any]:
    with warnings.catch_warnings():
        # Observations that it cannot extract still show in the log-density.
        warnings.simplefilter("ignore")
        data = find_observations(model)
    for var in model.data_vars:
        data[var.name] = var.get_value() if hasattr(var, "get_value") else var.data
    return {name: sketch(values, _DATA_TOLERANCE) for name, values in data.items()}


class _Probe:
    """Each term of the log-density, and each output, at fixed points around the start."""

    def __init__(self, model: Any, outputs: dict[str, Any], start: Point) -> None:
        self.model, self.start = model, start
        terms = terms_of(model)
        self.names = [f"the log-density of {term.name!r}" for term in terms]
        self.n_terms = len(terms)
        self.names += [f"the value of {name!r}" for name in outputs]
        graphs = [*model.logp(terms, sum=False), *outputs.values()]
        # Interpreted: compiling would cost more than these few calls.
        mode = Mode(linker="py", optimizer="stabilize")
        self.fn = model.compile_fn(
            graphs, inputs=model.value_vars, mode=mode, point_fn=False, on_unused_input="ignore"
        )
        if any(isinstance(var.type, RandomType) for var in self.fn.get_shared()):
            raise ValueError(
                "The model draws random numbers of its own (a Simulator, a Minibatch or a random "
                "Deterministic), so a run could not be resumed exactly. Leave such variables "
                "out through `var_names`, or use pm.sample."
            )

    def __call__(self, index: int) -> dict[str, Any]:
        point = [self._move(var, index) for var in self.model.value_vars]
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = self.fn(*point)
        # Through arcsinh, so that one enormous term cannot hide a change in the others.
        terms = [sketch(np.arcsinh(v), _PROBE_TOLERANCE, False) for v in values[: self.n_terms]]
        outputs = [sketch(v, _PROBE_TOLERANCE) for v in values[self.n_terms :]]
        return dict(zip(self.names, terms + outputs, strict=True))

    def _move(self, var: Any, index: int) -> np.ndarray:
        value = np.asarray(self.start[var.name])
        seed = int.from_bytes(hashlib.sha256(f"{index} {var.name}".encode()).digest()[:8])
        noise = _noise(seed, value.size).reshape(value.shape)
        if value.dtype.kind == "f":
            return np.asarray(value + _SCALES[index] * noise, value.dtype)
        change = (noise > 0, noise <= 0)[index % 2] & (index > 0)
        if isinstance(self.model.values_to_rvs[var].owner.op, BernoulliRV):
            return np.asarray(np.where(change, 1 - value, value), value.dtype)
        # Only downwards, and not past zero: the value may be an index.
        return np.asarray(np.where(change & (value > 0), value - 1, value), value.dtype)


def fingerprint(model: Any, outputs: dict[str, Any], start: Point) -> dict[str, Any]:
    """Describe a model as JSON data, for three evaluations of it."""
    probe = _Probe(model, outputs, start)
    probes: list[dict[str, Any] | None] = [probe(0)]
    for index in range(1, len(_SCALES)):
        try:
            probes.append(probe(index))
        except Exception:  # the chain may never come here, so a solver is free to refuse
            probes.append(None)
    # A value that is zero but for rounding, at one point or at all, has no scale of its own.
    for name in probe.names:
        sketches = [found[name] for found in probes if found]
        tolerance = max(_SMALLEST_CHANGE, *(one["tolerance"] for one in sketches))
        for one in sketches:
            one["tolerance"] = tolerance
    return {"variables": _variables(start), "data": _data(model), "probes": probes}


def variables_difference(stored: dict[str, Any], start: Point) -> str | None:
    old, new = stored["variables"], _variables(start)
    for name in sorted(old.keys() | new.keys()):
        if old.get(name) != new.get(name):
            return f"variable {name!r} was {old.get(name, 'absent')}, now {new.get(name, 'absent')}"
    return None


def data_difference(stored: dict[str, Any], model: Any) -> str | None:
    return _difference(stored["data"], _data(model), "{!r}")


def values_difference(
    stored: dict[str, Any],
    model: Any,
    outputs: dict[str, Any],
    stored_start: Point,
    slack: float = 1,
) -> str | None:
    probe = _Probe(model, outputs, stored_start)
    for index, old in enumerate(stored["probes"]):
        if old is not None and (found := _difference(old, probe(index), "{}", slack)):
            return found
    return None


def _difference(
    old: dict[str, Any], new: dict[str, Any], label: str, slack: float = 1
) -> str | None:
    for name in {**old, **new}:
        if name not in old or name not in new:
            return f"{label.format(name)} has been {'added' if name in new else 'removed'}"
        if not _agree(old[name], new[name], slack):
            return f"{label.format(name)} has changed"
    return None

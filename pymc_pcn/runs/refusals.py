"""Whether a call asks for the run that a checkpoint holds."""

import logging
from typing import Any

import numpy as np

from pymc_pcn.runs import fingerprint
from pymc_pcn.runs.checkpoint import Checkpoint
from pymc_pcn.runs.files import CheckpointError
from pymc_pcn.runs.sampler import Point

_log = logging.getLogger("pymc.pcn")

BASIS_SLACK = 1000  # times the usual tolerance, for a basis as the release of format 1 rounded it


def check_same_run(
    checkpoint: Checkpoint,
    asked: dict[str, Any],
    model: Any,
    outputs: dict[str, Any],
    starts: list[Point],
    has_initvals: bool,
) -> None:
    """Raise on the first difference, trying those that need no model evaluation first."""
    run = checkpoint.run

    def refuse(what: str, detail: str | None) -> None:
        if detail:
            raise CheckpointError(
                f"The checkpoint {checkpoint.folder} was made with {what}: {detail}. Repeat the "
                "original call to resume it, or give a new folder to start another run."
            )

    refuse("a different model", fingerprint.variables_difference(run["model"], starts[0]))
    refuse("different data", fingerprint.data_difference(run["model"], model))
    refuse("a different sampler", _sampler_difference(run["sampler"], asked["sampler"]))
    if run["seed"] != asked["seed"]:
        entropy = [seed["sequence"]["entropy"] for seed in (run["seed"], asked["seed"])]
        detail = _change("random_seed", *entropy) or "random_seed is another kind of generator"
        refuse("a different seed", detail)
    for key in ("chains", "tune", "var_names", "moments"):
        refuse("different arguments", _change(key, run[key], asked[key]))
    if asked["warmup"] and not run["warmup"]:
        refuse("different arguments", "discard_tuned_samples was True, so tuning is not stored")
    stored = checkpoint.starts()
    found = fingerprint.values_difference(run["model"], model, outputs, stored[0])
    has_basis = any(hasattr(field.tag, "basis") for field in model.deterministics)
    if found and has_basis and run.get("began_in", 1) == 1:
        refuse(
            "a different model or data",
            fingerprint.values_difference(run["model"], model, outputs, stored[0], BASIS_SLACK),
        )
        _log.warning("Since an earlier release began this run, %s a little. It goes on.", found)
    else:
        refuse("a different model or data", found)
    for old, new in zip(stored, starts, strict=True) if has_initvals else ():
        for name in old:
            if not np.allclose(old[name], new[name], rtol=1e-6, atol=1e-9):
                refuse("different arguments", f"initvals gave {name!r} another starting value")


def _change(name: str, old: Any, new: Any) -> str | None:
    # By repr, so that NaN equals itself.
    same = old == new or repr(old) == repr(new)
    return None if same else f"{name} was {old!r:.200}, now {new!r:.200}"


def _sampler_difference(old: list[dict[str, Any]], new: list[dict[str, Any]]) -> str | None:
    def outline(methods: list[dict[str, Any]]) -> str:
        return " + ".join(f"{m['class']}({', '.join(m['vars'])})" for m in methods)

    if found := _change("step", outline(old), outline(new)):
        return found
    for before, now in zip(old, new, strict=True):
        # A setting that only one side knows comes from another release, not from the user.
        for key in sorted(before["settings"].keys() & now["settings"].keys()):
            name = f"{key} of {now['class']}"
            if found := _change(name, before["settings"][key], now["settings"][key]):
                return found
    return None

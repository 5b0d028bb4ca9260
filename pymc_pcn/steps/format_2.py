"""Migrate a step's record from checkpoint format 2, in which all that it learnt had fixed keys."""

from dataclasses import replace
from typing import Any

from pymc_pcn.engine.chain import ChainState
from pymc_pcn.references.scales import Scales

FIXED = ("values", "data_checksum", "n_tuned", "is_frozen", "n_failures")
TUNED = ("step_size", "substeps", "hyper", "fit", "needs_whole_gradient", "path")
LAST_TUNING_VERSION = 3  # of its scratch state


def migrate(saved: dict[str, Any]) -> dict[str, Any]:
    """To the first version of the cache, which holds the same."""
    tuned, tuning, queue = {key: saved[key] for key in TUNED}, saved["tuning"], saved["queue"]
    state = {"position": saved["position"], "tuned": tuned, "tuner": tuning and tuning.get("state")}
    if cheap := dict(tuned["fit"].get("cheap") or {}):
        state["coarse"], tuned["fit"] = cheap.pop("latest"), tuned["fit"] | {"cheap": cheap}
    if queue:
        queue = queue | {"stats": queue["stats"] | {"n_misread": 0 * queue["stats"]["n_evals"]}}
    is_readable = tuning is None or tuning["version"] == LAST_TUNING_VERSION
    cache = {
        "version": int(is_readable),
        "reading": saved["reading"],
        "queue": queue,
        "state": state,
    }
    return {key: saved[key] for key in FIXED} | {"n_misread": 0, "cache": cache}


def bend_scales(state: ChainState, scales: Scales) -> None:
    """In the first version of the cache, θ held plain logs of scales."""
    if (proposal := state.tuned.hyper) is None or not scales.places.size:
        return
    mean = scales.from_logs(proposal.mean)
    factor = proposal.factor / scales.slopes(mean)[:, None]
    state.tuned.hyper = replace(proposal, mean=mean, factor=factor)
    if state.hyper is not None:
        state.hyper = scales.from_logs(state.hyper)

"""A chain's record in a checkpoint, which docs/checkpoint-format.md specifies.

Its position and counters have a fixed form. All else is a cache, without which it tunes again.
"""

import logging
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from pymc_pcn.engine import record
from pymc_pcn.engine.chain import ChainState
from pymc_pcn.reading.affine.cut import Reading
from pymc_pcn.steps import format_1, format_2
from pymc_pcn.steps.model_chain import ModelChain, Queue

_log = logging.getLogger("pymc.pcn")

#: Raise this when anything in the cache changes its meaning. A field with a default may be added.
CACHE_VERSION = 2


class Outdated(ValueError):
    """What a chain had learnt cannot be used by this release."""


def dump(chain: ModelChain) -> dict[str, Any]:
    cache = {
        "version": CACHE_VERSION,
        "reading": int(chain.reader.reading),
        "queue": chain.queue and asdict(chain.queue),
        "state": record.to_plain(chain.engine.state),
    }
    return {
        "values": dict(chain.values),
        "data_checksum": chain.checksum,
        "n_tuned": chain.n_tuned,
        "is_frozen": chain.is_frozen,
        "n_failures": chain.auditor.n_failures,
        "n_misread": chain.n_misread,
        "cache": cache,
    }


def reading_of(saved: dict[str, Any] | None) -> Reading:
    """Under which to make the chain that is to go on from `saved`."""
    cache = (saved or {}).get("cache", saved) or {}  # format 2 had it at the top
    is_known = cache.get("version", 1) in (1, CACHE_VERSION)
    return Reading(cache.get("reading", 0) if is_known else 0)


def restore(chain: ModelChain, saved: dict[str, Any]) -> None:
    """Go on from a record of any format or, if its cache does not serve, owe its tuning again."""
    if format_1.is_format_1(saved):
        saved = format_1.migrate(saved, chain)
    if "cache" not in saved:
        saved = format_2.migrate(saved)
    chain.n_misread, chain.auditor.n_failures = saved["n_misread"], saved["n_failures"]
    try:
        state, queue = _read_cache(saved["cache"], chain)
        _adopt(chain, state, saved)
    except Outdated as error:
        _log.warning("A chain tunes again before it goes on, since %s. No draw is lost.", error)
        chain.n_owed = saved["n_tuned"]
        return
    chain.n_tuned, chain.is_frozen, chain.auditor.is_due = (
        saved["n_tuned"],
        saved["is_frozen"],
        False,
    )
    if saved["data_checksum"] != chain.checksum:
        chain.data, chain.checksum = [None] * len(chain.data), saved["data_checksum"]
    chain.engine.state, chain.values, chain.queue = state, dict(saved["values"]), queue


def _read_cache(cache: dict[str, Any], chain: ModelChain) -> tuple[ChainState, Queue | None]:
    try:
        if cache["version"] not in (1, CACHE_VERSION):
            raise KeyError(cache["version"])
        state = record.load(cache["state"], chain.engine.plan.learner)
        if cache["version"] == 1:
            format_2.bend_scales(state, chain.target.hyper_space.scales)
        return state, cache["queue"] and Queue(**cache["queue"])
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise Outdated("its tuning was saved by another release") from error


def _adopt(chain: ModelChain, state: ChainState, saved: dict[str, Any]) -> None:
    """Check that θ, the coefficients and the field mean what they did, but for a shift."""
    posterior, target, old, tuned = (
        chain.engine.posterior,
        chain.target,
        state.position,
        state.tuned,
    )
    if old.coeffs.size == target.n_modes and tuned.fit.reference is None:
        old.coeffs = chain.context.compression.shrink(old.coeffs)  # format 1 held them all
    sizes = old.coeffs.size, old.field.size, tuned.hyper.mean.size if tuned.hyper else 0
    fits = sizes == (
        posterior.field_map.n_modes,
        posterior.field_map.size,
        chain.context.hyper.size,
    )
    fits = fits and set(saved["values"]) == set(target.input_names)
    if fits and saved["data_checksum"] == chain.checksum:
        values = saved["values"]
        values = values if state.hyper is None else target.hyper_space.put(values, state.hyper)
        posterior.context = target.condition(values, chain.context)
        field, offset = posterior.field_map(old.coeffs), posterior.field_map.offset
        is_near = partial(np.allclose, rtol=0, atol=1e-4 * np.abs(old.field).max(initial=0))
        if is_near(field, old.field):
            return
        if fits := is_near(field - offset, old.field):
            state.position = posterior.locate(old.coeffs, posterior.context)
            if tuned.fit.quadratic is not None:
                tuned.fit.quadratic.centre = tuned.fit.quadratic.centre + offset
    if not fits:
        raise Outdated("this release reads the model differently")

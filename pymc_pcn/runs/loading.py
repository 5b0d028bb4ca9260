"""`load`: the result of a stored run, with no model."""

import logging
import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import xarray as xr

from pymc_pcn.compat import step_methods
from pymc_pcn.runs.checkpoint import DRAWS, Checkpoint
from pymc_pcn.runs.draws import read_coords
from pymc_pcn.runs.files import CheckpointError
from pymc_pcn.runs.labelling import Labels
from pymc_pcn.runs.lazy_result import build_result

_log = logging.getLogger("pymc.pcn")


def load(checkpoint: str | os.PathLike[str], *, chains: Sequence[int] | None = None) -> Any:
    """Open a run that `sample` has stored, finished or not, with no model and no sampling.

    It changes nothing in the folder, which may be read-only, or in use by a run that is going.

    Parameters
    ----------
    checkpoint : path
        The folder that was given to `sample`.
    chains : list of int, optional
        The chains to open. By default, all that have made a draw since tuning.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        As from `sample`, with as many draws as each of those chains has saved.

    Raises
    ------
    CheckpointError
        If the folder holds no run, is damaged, or has a newer format.
    """
    folder = Path(checkpoint).expanduser().resolve()
    store = Checkpoint(folder, is_writable=False) if folder.exists() else None
    if store is None or not store.run:
        raise CheckpointError(
            f"{folder} holds no run. Give the folder that was the `checkpoint` of pymc_pcn.sample."
        )
    every, tune = range(store.run["chains"]), store.run["tune"]
    if chains is not None and not _are_among(chains, every):
        raise ValueError(f"`chains` is {chains!r}. Give a list of distinct ones of {list(every)}.")
    states = [store.verify(int(chain)) for chain in (every if chains is None else chains)]
    made = {state.chain: max(state.iteration - tune, 0) for state in states}
    if chains is None:
        states = [state for state in states if state.iteration > tune] or states
    draws = min(made[state.chain] for state in states)
    if not draws or set(made.values()) != {draws}:
        _log.warning(
            "The run is unfinished: by chain, it has saved %s draws since tuning. The result has "
            "the first %d of chains %s. Choose others with `chains`, or resume it.",
            *(made, draws, [state.chain for state in states]),
        )
    groups = build_result(store, _labels(store), states, draws, store.run["warmup"], False)
    return step_methods.make_result(groups)


def _are_among(chains: Any, every: range) -> bool:
    is_list = hasattr(chains, "__len__") and all(isinstance(chain, Integral) for chain in chains)
    return is_list and 0 < len(chains) == len(set(chains).intersection(every))


def _labels(store: Checkpoint) -> Labels:
    """Formats 1 and 2 kept none but the draws' dimensions, and some coordinates for Zarr."""
    if (plain := store.labels()) is not None:
        return Labels.from_plain(plain)
    dims = {column.name: column.dims for column in store.columns if column.group == "posterior"}
    coords = read_coords(store.folder / DRAWS, {dim for own in dims.values() for dim in own})
    return Labels(dims, xr.Dataset(coords=coords).coords)

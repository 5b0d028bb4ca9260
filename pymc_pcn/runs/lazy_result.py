"""From a checkpoint to the result that `pm.sample` would give, without loading the draws."""

import logging
import math
import zlib
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from pymc_pcn.compat import step_methods
from pymc_pcn.diagnostics.extract import spread
from pymc_pcn.runs.checkpoint import Checkpoint
from pymc_pcn.runs.draws import DrawArray
from pymc_pcn.runs.files import CheckpointError
from pymc_pcn.runs.labelling import Labels
from pymc_pcn.runs.sampler import Bookmark

_log = logging.getLogger("pymc.pcn")

#: The convergence checks read about this many numbers at most.
CHECKED_VALUES = 2**20
_BLOCK_BYTES = 2**18


class _LazyDraws(BackendArray):
    """Reads only the blocks of draws that an index meets, and checks that they are its own."""

    #: By chain and block. A result pickled by release 0.1.0 has none.
    checksums: np.ndarray | None = None

    #: The stored chain of each row. An earlier release's pickle has none, and all of them.
    chains: Sequence[int] = ()

    def __init__(self, array: DrawArray, chains: Sequence[int], length: int) -> None:
        self.array, self.chains = array, chains
        self.shape = (len(chains), length, *array.column.shape)
        self.dtype = np.dtype(array.column.dtype)
        # The run's id would not do: an older copy of the folder has it too, with fewer draws.
        checksums = np.zeros((len(chains), -(-length // self._rows)), np.uint32)
        for chain, block in np.ndindex(checksums.shape):
            checksums[chain, block] = zlib.crc32(self._block(chain, block))
        self.checksums = checksums

    @property
    def _rows(self) -> int:
        return max(_BLOCK_BYTES // max(self.array.column.nbytes, 1), 1)

    def _block(self, chain: int, block: int) -> np.ndarray:
        start, stop = block * self._rows, min((block + 1) * self._rows, self.shape[1])
        try:
            pieces = list(
                self.array.read(self.chains[chain] if self.chains else chain, start, stop)
            )
        except (CheckpointError, FileNotFoundError) as error:
            raise self._lost("is missing or incomplete") from error
        values = np.concatenate(pieces) if pieces else np.empty((stop - start, *self.shape[2:]))
        if self.checksums is not None and zlib.crc32(values) != self.checksums[chain, block]:
            raise self._lost("now holds other draws")
        return values

    def _lost(self, cause: str) -> CheckpointError:
        return CheckpointError(
            f"This result reads its draws from {self.array.path}, which {cause}: the checkpoint "
            "was deleted, moved, replaced or damaged. Put it back, or open it where it is now with "
            "pymc_pcn.load. A result needs no folder after idata = idata.load()."
        )

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        chains, draws, *inner = map(np.atleast_1d, picks)
        out = np.empty([len(chains), len(draws), *map(len, inner)], self.dtype)
        blocks, rows = np.divmod(draws, self._rows)
        for block in np.unique(blocks):
            (where,) = np.nonzero(blocks == block)
            for i, chain in enumerate(chains):
                values = self._block(chain, block)
                for axis, pick in enumerate(inner, 1):
                    if not np.array_equal(pick, np.arange(values.shape[axis])):
                        values = values.take(pick, axis)
                out[i, where] = values[rows[where]]
        return out.reshape([len(pick) for pick in picks if np.ndim(pick)])


class _Backend(BackendEntrypoint):
    """Going through `open_dataset` adds xarray's caching and copy-on-write to lazy arrays."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        return filename_or_obj.dataset


def build_result(
    checkpoint: Checkpoint,
    labels: Labels,
    states: list[Bookmark],
    draws: int,
    warmup: bool,
    load: bool,
) -> dict[str, xr.Dataset]:
    """The groups of the result, for the first `draws` draws of the chains in `states`."""
    run, chains = checkpoint.run, [state.chain for state in states]
    seconds, tuned = (
        sum(s.seconds for s in states),
        min(run["tune"], *(s.iteration for s in states)),
    )
    attrs = {**labels.sample_attrs, "sampling_time": seconds, "tuning_steps": run["tune"]}
    groups = {}
    for prefix, length in (("", draws), ("warmup_", tuned * warmup)):
        for group in ("posterior", "sample_stats") if length else ():
            variables: dict[str, Any] = {"chain": chains}
            for array in checkpoint.arrays(bool(prefix)):
                column = array.column
                if column.group == group:
                    dims = labels.dims[column.name] if group == "posterior" else column.dims
                    lazy = indexing.LazilyIndexedArray(_LazyDraws(array, chains, length))
                    variables[column.name] = xr.Variable(["chain", "draw", *dims], lazy)
            source: Any = SimpleNamespace(dataset=labels.dataset(variables, attrs))
            dataset = xr.open_dataset(source, engine=_Backend)
            groups[prefix + group] = dataset.load() if load else dataset
    return groups | _moments(run, labels, states, draws) | labels.data


def _moments(run: dict[str, Any], labels: Labels, states: list[Bookmark], draws: int) -> dict:
    """Their group, pooled over chains."""
    if not (run["moments"] and draws):
        return {}
    counts = [state.iteration - run["tune"] for state in states]
    if max(counts) > draws:
        _log.warning("posterior_moments covers all stored draws, not only the first %d.", draws)
    variables: dict[str, Any] = {"chain": [state.chain for state in states]}
    for name in run["moments"]:
        by_chain, squares = zip(*(state.moments[name] for state in states), strict=True)
        mean = np.average(by_chain, axis=0, weights=counts)
        between = sum(n * (m - mean) ** 2 for n, m in zip(counts, by_chain, strict=True))
        sd = np.sqrt((sum(squares) + between) / (sum(counts) - 1 or np.nan))
        dims = labels.dims_of(name, mean.ndim)
        variables[f"{name}_mean"] = xr.Variable(dims, mean)
        variables[f"{name}_sd"] = xr.Variable(dims, sd)
        variables[f"{name}_chain_mean"] = xr.Variable(["chain", *dims], np.stack(by_chain))
    attrs = {**labels.attrs, "n_draws": sum(counts)}
    return {"posterior_moments": labels.dataset(variables, attrs)}


def check_convergence(groups: dict[str, xr.Dataset], model: Any) -> None:
    """Log PyMC's warnings. Of a variable too large to load, check a spread of elements."""
    posterior = groups.get("posterior", xr.Dataset())
    names = [rv.name for rv in model.free_RVs if rv.name in posterior] or list(posterior.data_vars)
    names = [name for name in names if posterior[name].size]
    if not names:
        return
    thinned = {}
    for name in names:
        chains, draws, *shape = posterior[name].shape
        allowed = max(CHECKED_VALUES // (chains * draws * len(names)), 1)
        if math.prod(shape) > allowed:
            _log.info("Convergence is checked on %d elements of %s.", allowed, name)
        thinned[name] = (("chain", "draw", f"{name}_element"), spread(posterior[name], allowed))
    small = {"posterior": xr.Dataset(thinned), "sample_stats": groups["sample_stats"].copy()}
    # PyMC checks a model's free variables, and a run may have stored none of those.
    chosen = SimpleNamespace(free_RVs=[SimpleNamespace(name=n) for n in names], deterministics=[])
    with np.errstate(divide="ignore", invalid="ignore"):
        log_warnings(run_convergence_checks(step_methods.make_result(small), chosen))

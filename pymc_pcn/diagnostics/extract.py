"""Read a sampling result, whether it is an InferenceData, a DataTree or a ZarrTrace."""

import inspect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_pcn.compat.names import GP_SUFFIXES, SUFFIX

N_LEADING = 8
_VALUES_AT_ONCE = 2**18
SAMPLE_DIMS = ("chain", "draw")
#: With fewer effective draws, a mode that has not mixed looks like one that the data inform.
MIN_ESS = 30
_STATS = ("beta", "potential", "n_active", "n_evals", "n_failed", "acceptance_rate")
_SOLVER_STATS = (
    *("chi_square", "n_observations", "n_coarse_evals"),
    *("output_error", "solver_noise", "unexplored_error"),
)
_OPTIONAL_STATS = ("hyper_acceptance_rate", "n_misread", "range_in_edges", "n_hyper", "path_share")
LOST_DIMS = (
    "The result needs chain and draw dimensions, and at least one draw. Select with lists, as in "
    "idata.sel(chain=[0]), which keeps them."
)

#: The sample stats of one step, each shaped (chain, draw).
Stats = dict[str, np.ndarray]


def find_group(idata: Any, name: str) -> xr.Dataset | None:
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    if not callable(getattr(type(idata), "groups", None)):
        raise TypeError(
            "Expected the result of pm.sample, an InferenceData, a DataTree or a ZarrTrace, but "
            f"got a {type(idata).__name__}. Pass the whole result, not one of its groups."
        )
    if name not in idata.groups():
        return None
    if not hasattr(idata, "split_warmup_groups"):
        return idata[name]
    # Not through the trace's own conversion, which rewrites the store under a run that is going.
    options: dict[str, Any] = {"consolidated": False, "mask_and_scale": False, "chunks": None}
    group = xr.open_zarr(idata.root.store, group=name, **options)
    tuning = 0 if "warmup_posterior" in idata.groups() else idata.tuning_steps
    return group.isel(draw=slice(tuning, None), missing_dims="ignore")


def find_variable(idata: Any, name: str, group: str, remedy: str) -> xr.DataArray:
    dataset = find_group(idata, group)
    if dataset is None:
        raise ValueError(f"The result has no group {group!r}. Sample it first, or name another.")
    if name not in dataset.data_vars:
        raise ValueError(f"The {group} has no {name!r}, only {list(dataset.data_vars)}. {remedy}")
    variable = dataset[name]
    if variable.dims[:2] != SAMPLE_DIMS:
        raise ValueError(
            f"{name!r} has dimensions {variable.dims}, which do not start with {SAMPLE_DIMS}. "
            "Select with lists, as in idata.sel(chain=[0]), which keeps them."
        )
    return variable


def gp_fields(posterior: xr.Dataset) -> dict[str, str]:
    """The name of the coefficients of each of PyMC's own Gaussian processes, by field."""
    names = [str(name) for name, values in posterior.data_vars.items() if values.ndim == 3]
    return {n.removesuffix(end): n for n in names for end in GP_SUFFIXES if n.endswith(end)}


def kl_fields(idata: Any) -> list[str]:
    """The fields that look like a `KLPrior`'s. A result holds no model, so names must tell."""
    groups = ("posterior", "posterior_moments", "constant_data", "observed_data")
    posterior, moments, *data = (find_group(idata, group) or xr.Dataset() for group in groups)
    # A lone `x_coeffs` is a field's only if `var_names` left fields out.
    keeps_fields = any(name in posterior for name in gp_fields(posterior))
    likely, possible = [], []
    for key, coeffs in posterior.data_vars.items():
        name = str(key).removesuffix(SUFFIX)
        if name == key or coeffs.ndim != 3 or coeffs.dtype.kind != "f":
            continue
        if any(name in group for group in data) or (name in posterior and posterior[name].ndim < 3):
            continue
        is_kept = name in posterior or f"{name}_mean" in moments
        if is_kept and has_default_dim(coeffs):
            likely.append(name)
        elif is_kept or (has_default_dim(coeffs) and not (keeps_fields or name.endswith("_hsgp"))):
            possible.append(name)
    return likely or possible


def has_default_dim(coeffs: xr.DataArray) -> bool:
    """`KLPrior` gives its coefficients no named dimension."""
    return f"{coeffs.name}_dim_0" in coeffs.dims


def step_stats(dataset: xr.Dataset | None) -> list[Stats]:
    """The stats of each of this package's steps.

    PyMC stores NUTS's acceptance under the same name as ours, and either may overwrite the other.
    So ``acceptance_rate`` is left out beside NUTS, except in a ZarrTrace, which keeps them apart.
    """
    dataset = xr.Dataset() if dataset is None else dataset
    prefixes = _prefixes(dataset, _STATS)
    if not prefixes:
        raise ValueError(
            "The result has no sample stats from a pymc_pcn step. Sample with one, as in "
            "pm.sample(step=pymc_pcn.PCN_MV()), and keep the result's sample_stats."
        )
    beta = dataset[prefixes[0] + "beta"]
    if beta.dims[:2] != SAMPLE_DIMS or not beta.size:
        raise ValueError(LOST_DIMS)
    return _by_step(dataset, prefixes, _STATS[:-1] if "tree_depth" in dataset else _STATS)


def solver_stats(dataset: xr.Dataset) -> list[Stats]:
    """The further stats of each step that calls a solver."""
    return _by_step(dataset, _prefixes(dataset, _SOLVER_STATS), _SOLVER_STATS)


def has_our_step(dataset: xr.Dataset) -> bool:
    return bool(_prefixes(dataset, _STATS))


def optional_stat(dataset: xr.Dataset, name: str) -> list[np.ndarray]:
    """For each step that reports it. A run that an earlier release began may lack it."""
    return [stats[name] for stats in _by_step(dataset, _prefixes(dataset, (name,)), (name,))]


def _prefixes(dataset: xr.Dataset, names: tuple[str, ...]) -> list[str]:
    """A ZarrTrace puts "sampler_0__" and so on before the names of each step."""
    found = [str(key).removesuffix(names[0]) for key in sorted(dataset.data_vars, key=str)]
    return [prefix for prefix in found if all(prefix + name in dataset for name in names)]


def _by_step(dataset: xr.Dataset, prefixes: list[str], names: tuple[str, ...]) -> list[Stats]:
    steps = []
    for prefix in prefixes:
        # Several steps that report one stat give it a last axis, with an entry for each step.
        arrays = {name: np.atleast_3d(dataset[prefix + name].to_numpy()) for name in names}
        for i in range(arrays[names[0]].shape[2]):
            steps.append({name: values[:, :, i] for name, values in arrays.items()})
    return steps


def has_several_steps(dataset: xr.Dataset) -> bool:
    """Whether the sample stats show a step besides one of ours. Some Gibbs steps report none."""
    ours = (*_STATS, *_SOLVER_STATS, *_OPTIONAL_STATS, "tune", "in_warmup")
    names = {str(key).removeprefix("sampler_0__"): v.ndim for key, v in dataset.data_vars.items()}
    return any(name not in ours or ndim > 2 for name, ndim in names.items())


def blocks(variable: xr.DataArray) -> Iterator[tuple[int, slice, np.ndarray]]:
    """A chain, some of its draws and their values, in turn: stored draws may not fit in memory."""
    # Less than a compressed chunk would take as long to read, and as much memory.
    chunk = variable.encoding.get("preferred_chunks", {}).get("draw", 1)
    rows = max(_VALUES_AT_ONCE // max(math.prod(variable.shape[2:]), 1), chunk)
    for chain in range(variable.shape[0]):
        for start in range(0, variable.shape[1], rows):
            draws = slice(start, start + rows)
            yield chain, draws, variable.variable[chain, draws].to_numpy()


def spread(variable: xr.DataArray, count: int) -> np.ndarray:
    """The draws of at most `count` elements, the first among them, as (chain, draw, element)."""
    size = math.prod(variable.shape[2:])
    picks = np.arange(min(size, count))
    if size > count:
        first = min(N_LEADING, count - 1)
        edges = np.linspace(first, size, count - first + 1).astype(int)
        # One from each stretch: an even stride could meet a single column of a grid.
        picks[first:] = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    chosen = np.empty((*variable.shape[:2], picks.size), variable.dtype)
    for chain, draws, values in blocks(variable):
        chosen[chain, draws] = values.reshape(len(values), size)[:, picks]
    return chosen


def by_arviz(function: str, method: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    """A statistic of each value, for draws shaped (chain, draw, value)."""
    import arviz as az

    compute = getattr(az, function)
    if "sample_dims" in inspect.signature(compute).parameters:  # a user's setting, from ArviZ 1
        options["sample_dims"] = list(SAMPLE_DIMS)
    dataset = xr.Dataset({"x": ((*SAMPLE_DIMS, "element"), draws)})
    with np.errstate(divide="ignore", invalid="ignore"):
        return compute(dataset, method=method, **options)["x"].to_numpy()


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The ESS of the mean of each value."""
    moves = np.ptp(draws, axis=1).min(axis=0) > 0
    sizes = np.zeros(draws.shape[2])
    if moves.any() and draws.shape[1] >= 4:
        sizes[moves] = by_arviz("ess", "mean", draws[..., moves])
    return sizes


@dataclass(frozen=True)
class ModeSummary:
    """The posterior of whitened coefficients, whose prior is N(0, 1)."""

    mean: np.ndarray
    sd: np.ndarray
    ess: np.ndarray

    @classmethod
    def of(cls, coeffs: xr.DataArray) -> "ModeSummary":
        draws = coeffs.to_numpy().astype(float)
        return cls(draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)), effective_size(draws))

    @property
    def has_mixed(self) -> np.ndarray:
        return self.ess >= MIN_ESS

    @property
    def is_informed(self) -> np.ndarray:
        """The variance is under 0.8 or the mean beyond ±0.5, by three Monte Carlo errors."""
        error = 1 / np.sqrt(np.maximum(self.ess, 1))
        is_narrow = self.sd**2 * (1 + 3 * np.sqrt(2) * error) < 0.8
        is_shifted = np.abs(self.mean) - 3 * self.sd * error > 0.5
        return self.has_mixed & (is_narrow | is_shifted)

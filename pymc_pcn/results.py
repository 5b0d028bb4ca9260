"""Read a sampling result, whether it is an InferenceData or a DataTree."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

SUFFIX = "_coeffs"
SAMPLE_DIMS = ("chain", "draw")
#: With fewer effective draws, a mode that has not mixed looks like one that the data inform.
MIN_ESS = 30
_STATS = ("beta", "potential", "n_active", "n_evals", "n_failed", "acceptance_rate")

#: The sample stats of one step, each shaped (chain, draw).
Stats = dict[str, np.ndarray]


def find_group(idata: Any, name: str) -> xr.Dataset | None:
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    if not callable(getattr(type(idata), "groups", None)):
        raise TypeError(
            f"Expected the result of pm.sample, an InferenceData or a DataTree, but got a "
            f"{type(idata).__name__}. Pass the whole result, not one of its groups."
        )
    return idata[name] if name in idata.groups() else None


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


def kl_fields(idata: Any) -> list[str]:
    """The names of the fields whose coefficients the posterior holds."""
    posterior = find_group(idata, "posterior")
    variables = {} if posterior is None else posterior.data_vars
    names = [str(name) for name, values in variables.items() if values.ndim == 3]
    return [name.removesuffix(SUFFIX) for name in names if name.endswith(SUFFIX)]


def step_stats(dataset: xr.Dataset | None) -> list[Stats]:
    """The stats of each of this package's steps.

    PyMC stores NUTS's acceptance under the same name as ours, and either may overwrite the other.
    So ``acceptance_rate`` is left out beside NUTS.
    """
    if dataset is None or not all(name in dataset for name in _STATS):
        raise ValueError(
            "The result has no sample stats from a pymc_pcn step. Sample with one, as in "
            "pm.sample(step=pymc_pcn.PCN_MV()), and keep the result's sample_stats."
        )
    if dataset["beta"].dims[:2] != SAMPLE_DIMS or not dataset["beta"].size:
        raise ValueError(
            "The sample stats need chain and draw dimensions, and at least one draw. Select with "
            "lists, as in idata.sel(chain=[0]), which keeps them."
        )
    names = _STATS[:-1] if "tree_depth" in dataset else _STATS
    # Several steps that report one stat give it a last axis, with an entry for each step.
    arrays = {name: np.atleast_3d(dataset[name].to_numpy()) for name in names}
    n_steps = arrays["n_active"].shape[2]
    return [{name: values[:, :, i] for name, values in arrays.items()} for i in range(n_steps)]


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The ESS of the mean of each value, for draws shaped (chain, draw, value)."""
    import arviz as az

    moves = np.ptp(draws, axis=1).min(axis=0) > 0
    sizes = np.zeros(draws.shape[2])
    if moves.any() and draws.shape[1] >= 4:
        dataset = xr.Dataset({"x": ((*SAMPLE_DIMS, "value"), draws[..., moves])})
        sizes[moves] = az.ess(dataset, method="mean")["x"].to_numpy()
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

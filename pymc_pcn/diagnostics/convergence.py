"""Judge every variable of a posterior by its R-hat and its bulk and tail ESS."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_pcn.diagnostics.extract import N_LEADING, SAMPLE_DIMS, by_arviz, spread

ESS_PER_CHAIN = 50
#: Of one variable, about this many numbers are held in memory.
MAX_VALUES = 2**21
#: ArviZ takes milliseconds for each element, so it sees only the first and this many others.
N_SUSPECTS = 24
#: The quantiles of the tail ESS. Left out, ArviZ 1 would take them from the user's settings.
TAILS = (0.05, 0.95)


@dataclass(frozen=True)
class Unmixed:
    """A variable that has not mixed, by its worst element."""

    label: str
    ess: float
    rhat: float
    #: Each chain looks settled on its own, but they disagree.
    is_split: bool
    is_discrete: bool


def survey(posterior: xr.Dataset) -> tuple[list[Unmixed], list[str]]:
    """The variables that have not mixed, and what was left out and why."""
    unmixed, skipped = [], []
    for name, variable in posterior.data_vars.items():
        if not (set(SAMPLE_DIMS) <= set(variable.dims) and variable.dtype.kind in "biuf"):
            skipped.append(f"{name!r}, which is not numeric draws by chain.")
            continue
        variable = variable.transpose(*SAMPLE_DIMS, ...)
        n_chains, n_draws, *shape = variable.shape
        draws = spread(variable, max(MAX_VALUES // (n_chains * n_draws), 4 * N_LEADING))
        size, count = math.prod(shape), draws.shape[2]
        if count < size:
            skipped.append(f"{size - count:,} of the {size:,} elements of {name!r}, to save time.")
        if n_bad := np.count_nonzero(~np.isfinite(draws).all(axis=(0, 1))):
            skipped.append(f"{name!r} where draws are not finite, at {n_bad:,} of its elements.")
        if not _varies(draws).any() and n_bad < count:
            skipped.append(f"{name!r}, which never changes. If it should, its step is stuck.")
        unmixed += judge(repr(name), draws)
    return unmixed, skipped


def judge(label: str, draws: np.ndarray) -> list[Unmixed]:
    """One entry if draws shaped (chain, draw, element) have not mixed, and otherwise none."""
    is_discrete = draws.dtype.kind != "f"
    draws = draws[..., _varies(draws)].astype(float, copy=False)
    n_chains, n_draws, count = draws.shape
    if not count:
        return []
    suspects = np.union1d(np.arange(min(N_LEADING, count)), _slowest(draws))
    draws = draws[..., suspects]
    # A short run of nearly independent draws mixes well, however few they are.
    enough = min(ESS_PER_CHAIN, n_draws / 10)
    # The worst of many noisy estimates is low by chance, so more elements get a lower bar.
    leeway = math.sqrt(max(math.log(count, N_LEADING), 1))
    bars = np.where(suspects < N_LEADING, enough, enough / leeway)
    ess, rhat = _ess(draws), _rhat(draws)
    (failing,) = np.nonzero((ess < n_chains * bars) | (rhat > 1 + 2.5 / bars))
    if not failing.size:
        return []
    worst = failing[ess[failing].argmin()]
    alone = _ess(draws[..., worst].T[None])  # each chain as if it were an element
    is_split = n_chains > 1 and rhat[worst] > 1 + 2.5 / enough and alone.min() >= enough
    return [Unmixed(label, ess[worst], rhat[worst], bool(is_split), is_discrete)]


def _varies(draws: np.ndarray) -> np.ndarray:
    """Which elements are finite and change by more than rounding, unlike a unit diagonal."""
    low, high = draws.min(axis=(0, 1)).astype(float), draws.max(axis=(0, 1)).astype(float)
    rounding = 8 * np.finfo(draws.dtype).eps if draws.dtype.kind == "f" else 0
    with np.errstate(invalid="ignore"):
        return high - low > rounding * np.maximum(abs(low), abs(high))


def _slowest(draws: np.ndarray) -> np.ndarray:
    """The elements whose share of draws in a tail, or in a half, varies most between stretches."""
    low, high, middle = np.quantile(draws, [*TAILS, 0.5], axis=(0, 1))
    scores = []
    for side in (draws <= low, draws <= middle, draws >= high):
        shares = np.vstack([part.mean(axis=1) for part in np.array_split(side, 8, axis=1)])
        mean = shares.mean(axis=0)
        scores.append(shares.var(axis=0) / np.maximum(mean * (1 - mean), 1e-12))
    return np.argsort(np.max(scores, axis=0))[-N_SUSPECTS:]


def _ess(draws: np.ndarray) -> np.ndarray:
    return np.fmin(by_arviz("ess", "bulk", draws), by_arviz("ess", "tail", draws, prob=TAILS))


def _rhat(draws: np.ndarray) -> np.ndarray:
    if len(draws) == 1:  # ArviZ needs two chains
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, -1)
    return np.fmax(by_arviz("rhat", "z_scale", draws), by_arviz("rhat", "folded", draws))

"""Findings on where the chains ended up, and on how well tuning could predict a solver."""

from collections.abc import Iterator

import numpy as np

from pymc_pcn.diagnostics.extract import Stats
from pymc_pcn.diagnostics.finding import Finding, chains
from pymc_pcn.spatial.edges import MIN_RANGE_IN_EDGES

HARMFUL_ERROR = 2.0  # in units of the noise: by then, most independent proposals are rejected
SHORT_SHARE = 0.05  # of the draws; fewer with too short a range are only a tail


def biased_draws(n_misread: np.ndarray) -> Iterator[Finding]:
    (affected,) = np.nonzero(n_misread.max(axis=1) > n_misread[:, 0])
    if affected.size:
        first = int(n_misread[affected].argmax(axis=1).max())
        yield Finding(
            "biased_draws",
            f"{chains(affected)} found after tuning that the step's log-density was not the "
            f"model's, and went on with a plainer reading. Draws before number {first:,} may be "
            "biased.",
            f"Drop them with idata.isel(draw=slice({first}, None)), or sample again with a longer "
            "`tune`, in which the step is more likely to meet the fault.",
        )


def coarse_mesh(range_in_edges: np.ndarray) -> Iterator[Finding]:
    ranges = range_in_edges[np.isfinite(range_in_edges)]
    is_short = ranges < MIN_RANGE_IN_EDGES * (1 - 1e-9)
    if is_short.sum() > SHORT_SHARE * ranges.size:
        yield Finding(
            "coarse_mesh",
            f"In {is_short.mean():.0%} of the draws, the range of an SPDE, twice its `ls`, is "
            f"under {MIN_RANGE_IN_EDGES:g} edges of its mesh, and down to {ranges.min():.2g}. "
            "There the field's variance falls away from `variance`, which biases the fit.",
            "Refine the mesh, or give `ls` a prior that keeps it above the length of an edge.",
        )


def divergences(diverging: np.ndarray) -> Iterator[Finding]:
    if count := int(diverging.sum()):
        yield Finding(
            "divergences",
            f"NUTS diverged in {count:,} of {diverging.size:,} draws, so it may miss part of the "
            "posterior.",
            "Raise its `target_accept`, or write hierarchical effects non-centred.",
        )


def different_levels(stats: Stats, label: str) -> Iterator[Finding]:
    potential = stats["potential"][:, stats["potential"].shape[1] // 2 :]
    levels = potential.mean(axis=1)
    (higher,) = np.nonzero(levels - levels.min() > 4 * potential.std(axis=1).mean() + 2)
    if higher.size:
        yield Finding(
            "different_levels",
            f"The chains sit at different levels of the potential{label}, from {levels.min():,.1f} "
            f"to {levels.max():,.1f}. {chains(higher)} may be caught in a local mode that fits the "
            "data worse.",
            f"Run more chains to see which modes there are. Then give `initvals` from chain "
            f"{levels.argmin()}, or tighten the prior so as to exclude the others.",
        )


def large_misfit(stats: Stats) -> Iterator[Finding]:
    chi_square, count = stats["chi_square"].mean(axis=1), int(stats["n_observations"].max())
    (poor,) = np.nonzero(chi_square > 2 * count + 5 * np.sqrt(2 * count) + 10)
    if poor.size:
        yield Finding(
            "large_misfit",
            f"{chains(poor)} {'have' if poor.size > 1 else 'has'} a misfit of χ² = "
            f"{chi_square[poor].max():,.0f} for {count:,} Gaussian observations, where about "
            f"{count:,} is expected.",
            "If other chains fit, or other `initvals` do, this is a local mode. If none does, the "
            "noise level is too small, or the prior and the solver cannot reproduce the data.",
        )


def unpredictable_solver(stats: Stats) -> Iterator[Finding]:
    total, noise, unexplored = (
        np.nan_to_num(stats[name][:, -1], posinf=1e6)
        for name in ("output_error", "solver_noise", "unexplored_error")
    )
    chain = np.maximum(total, unexplored).argmax()
    if (error := max(total[chain], unexplored[chain])) < HARMFUL_ERROR:
        return
    if unexplored[chain] > error / 2:
        cause = "the data inform directions of the field that tuning had no solves left to explore"
        remedy = "Raise `tune` and any `tuning_solves`, or give black_box a `jacobian`."
    elif noise[chain] > error / 4:
        cause = "the solver is noisy: its outputs jump under small changes of its inputs"
        remedy = (
            "Tighten its tolerance, and return more digits if they are rounded. If the model has a "
            "threshold, as a level set does, smooth it or expect a long run."
        )
    elif stats["n_coarse_evals"].any():
        cause = "the cheap model has not learnt the solver"
        remedy = "Raise `tune` and any `tuning_solves`, or give a more faithful `coarse` solver."
    else:
        cause = "the solver is nonlinear over the width of the posterior"
        remedy = (
            "Give black_box a cheaper solver as `coarse`, or coarse='learn'. If it chooses its own "
            "steps, as an ODE solver does, first try a tighter tolerance."
        )
    yield Finding(
        "unpredictable_solver",
        f"In tuning, the solver's outputs differed from those predicted by {error:.3g} times the "
        f"observations' noise, because {cause}. The draws are exact, but each costs more solves.",
        remedy,
    )


#: Checks of one sample stat each, shaped (chain, draw), that not every step reports.
BY_STAT = {"n_misread": biased_draws, "range_in_edges": coarse_mesh, "diverging": divergences}

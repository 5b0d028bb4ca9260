"""A short report, in plain words, on what went wrong in a run and what to change."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_pcn.compat.names import SUFFIX
from pymc_pcn.diagnostics import convergence, extract, fit_checks
from pymc_pcn.diagnostics.convergence import Unmixed
from pymc_pcn.diagnostics.extract import ModeSummary, Stats
from pymc_pcn.diagnostics.finding import Finding, chains
from pymc_pcn.steps.failures import NEGLIGIBLE_FAILURES

MIN_DRAWS = 100
MAX_TAIL = 50
TINY_BETA = 1e-6
RESCALE = (
    f"A step size under {TINY_BETA:g} points to rounding. Centre and scale the covariates and the "
    "data, and give priors of a like size."
)


@dataclass(frozen=True, repr=False)
class HealthReport:
    """The `findings`, most serious first, what was `not_checked` and why, and how steps `moved`."""

    findings: list[Finding]
    not_checked: list[str]
    moved: Sequence[str] = ()

    def __repr__(self) -> str:
        count = len(self.findings)
        items = [f"{finding.problem} {finding.remedy}" for finding in self.findings]
        items += [f"Not checked: {reason}" for reason in self.not_checked]
        lines = [textwrap.fill(s, 88, initial_indent="- ", subsequent_indent="  ") for s in items]
        heading = f"{count or 'No'} problem{'' if count == 1 else 's'} found."
        return "\n".join([heading, *lines, *(textwrap.fill(line, 88) for line in self.moved)])


def health(idata: Any) -> HealthReport:
    """Look for stuck chains, local modes, trouble with a solver, slow mixing and a truncated basis.

    It reads the sample stats, and takes R-hat and ESS of every variable in the posterior: of a
    large one, at a spread of its elements. Draws on disk are read a block at a time.

    Parameters
    ----------
    idata
        The result of ``pm.sample`` or `sample`, or a ``ZarrTrace``. If it has none of this
        package's steps, as where `auto` chose NUTS, the report is on mixing and divergences.

    Returns
    -------
    HealthReport
        Printable. Its list ``findings`` is empty for a healthy run; each entry has a ``kind``,
        a ``problem`` and a ``remedy``. Its list ``not_checked`` says what was left out, and
        ``moved`` how the hyperparameters moved.
    """
    sample_stats = extract.find_group(idata, "sample_stats") or xr.Dataset()
    posterior = extract.find_group(idata, "posterior") or xr.Dataset()
    steps = extract.step_stats(sample_stats) if extract.has_our_step(sample_stats) else []
    if posterior and not set(extract.SAMPLE_DIMS) <= set(posterior.dims):
        raise ValueError(extract.LOST_DIMS)
    not_checked = [] if steps else ["tuning and failed evaluations: no pymc_pcn step took part."]
    labels = [f" in step {i}" if len(steps) > 1 else "" for i in range(len(steps))]
    named = list(zip(steps, labels, strict=True))
    failures = [f for step in named for f in _failed_solves(*step, posterior)]
    faults = [
        finding
        for name, check in fit_checks.BY_STAT.items()
        for values in extract.optional_stat(sample_stats, name)
        for finding in check(values)
    ]
    # An interrupted ZarrTrace is filled up with NaN.
    shape = [posterior.sizes.get(dim, 0) for dim in extract.SAMPLE_DIMS]
    is_made = np.isfinite(steps[0]["beta"]) if steps else np.ones(shape, bool)
    if (n_draws := int(is_made.all(axis=0).sum())) < is_made.shape[1]:
        not_checked.append(f"draws after the first {n_draws:,}, which not every chain has made.")
        steps = [{name: values[:, :n_draws] for name, values in stats.items()} for stats in steps]
        posterior = posterior.isel(draw=slice(n_draws), missing_dims="ignore")
    if min(n_draws, posterior.sizes.get("draw", n_draws)) < MIN_DRAWS:
        not_checked.append(f"anything but failed solves: take {MIN_DRAWS} draws.")
        return HealthReport(faults + failures, not_checked)

    fields = extract.kl_fields(idata)
    coeffs = extract.gp_fields(posterior) | {name: name + SUFFIX for name in fields}
    firsts = {name: posterior[key][..., 0].to_numpy() for name, key in coeffs.items()}
    stuck = list(_stuck(steps, labels, firsts))
    findings = faults + stuck + failures
    for stats, label in zip(steps, labels, strict=True):
        findings += [*_short_tuning(stats, label), *fit_checks.different_levels(stats, label)]
    for stats in extract.solver_stats(sample_stats.isel(draw=slice(n_draws))):
        findings += [*fit_checks.large_misfit(stats), *fit_checks.unpredictable_solver(stats)]
    if steps and "acceptance_rate" not in steps[0]:
        not_checked.append("acceptance rates, because PyMC stores those of NUTS under that name.")
    if stuck:
        not_checked.append("R-hat and ESS, which say nothing more while a chain is stuck.")
    else:
        unmixed, skipped = convergence.survey(posterior)
        for stats, label in zip(steps, labels, strict=True):
            unmixed += convergence.judge(
                f"the log-likelihood{label}", stats["potential"][..., None]
            )
        n_total = n_draws * len(is_made)
        findings += _slow_mixing(unmixed, steps, extract.has_several_steps(sample_stats), n_total)
        not_checked += skipped
    not_checked += _not_stored(idata, posterior)
    for name in fields:
        outcome = _truncation(posterior, name)
        if isinstance(outcome, Finding):
            findings.append(outcome)
        elif outcome is not None:
            not_checked.append(f"whether the basis of {name!r} is truncated too early: {outcome}")
    return HealthReport(findings, not_checked, list(_moves(sample_stats)))


def _moves(sample_stats: xr.Dataset) -> Iterator[str]:
    stats = (extract.optional_stat(sample_stats, name) for name in ("n_hyper", "path_share"))
    for sizes, shares in zip(*stats, strict=True):
        on_paths, count = int((shares[:, 0] > 0.5).sum()), int(sizes.max())
        way = "jumps, which carry the block with them"
        if on_paths:
            mixed = f", in {on_paths} of {len(shares)} chains, and else by {way}"
            way = "joint paths, which follow the gradient together with the block"
            way += mixed if on_paths < len(shares) else ""
        moved = f"{count} hyperparameter{'s' * (count > 1)}"
        yield f"The latent variables moved as one block, and {moved} by {way}."


def _not_stored(idata: Any, posterior: xr.Dataset) -> Iterator[str]:
    if not posterior:
        yield "any variable, because the result has no posterior draws."
    for key in extract.find_group(idata, "posterior_moments") or ():
        if (name := str(key).removesuffix("_sd")) != key and name not in posterior:
            yield f"{name!r}, of which only moments were kept. Compare its chains' means there."


def _longest_run(flags: np.ndarray) -> int:
    return int(np.diff(np.flatnonzero(np.r_[True, ~flags, True])).max()) - 1


def _stuck(
    steps: list[Stats], labels: list[str], firsts: dict[str, np.ndarray]
) -> Iterator[Finding]:
    # Coefficients show it best: another step changes the potential while the field stands still.
    stills = {f" in {name!r}": np.diff(draws) == 0 for name, draws in firsts.items()}
    for stats, label in zip(steps, labels, strict=True):
        if "acceptance_rate" in stats:
            stills[label] = stats["acceptance_rate"][:, 1:] < 1e-3
        else:
            stills[label] = (np.diff(stats["potential"]) == 0) & (stats["potential"][:, 1:] != 0)
    for label, still in stills.items():
        n_draws = still.shape[1] + 1
        runs = np.array([_longest_run(chain) + 1 for chain in still])
        # At an acceptance rate of 0.2, sixty rejections in a row are a one in a million event.
        (stuck,) = np.nonzero(runs >= max(60, n_draws // 20))
        if stuck.size:
            yield Finding(
                "stuck",
                f"{chains(stuck)} stood still{label} for up to {runs.max():,} of {n_draws:,} "
                "draws in a row, so the draws do not represent the posterior.",
                "Raise `tune`. If it persists, the reference is narrower than the posterior: raise "
                "any `target_accept` for smaller steps, and drop any fixed `reference`.",
            )
            return


def _failed_solves(stats: Stats, label: str, posterior: xr.Dataset) -> Iterator[Finding]:
    failed, evaluations = int(stats["n_failed"].sum()), int(stats["n_evals"].sum())
    if failed > NEGLIGIBLE_FAILURES * evaluations:
        yield Finding(
            "failed_solves",
            f"After tuning, {failed:,} of {max(evaluations, failed):,} evaluations{label} failed "
            "or were not finite. They were rejected, which cuts that region out of the posterior.",
            "".join(_underflows(posterior))
            or "Unless that is a constraint that you intend, make the solver or the likelihood "
            "more robust, or narrow the prior.",
        )


def _underflows(posterior: xr.Dataset) -> Iterator[str]:
    for name, key in extract.gp_fields(posterior).items():
        if np.abs(posterior[key][..., -1]).min() < 1e-100:
            yield (
                f"The prior scale of the last coefficients of {name!r} underflows to zero, where "
                "the model has no density. Use parametrization='noncentered', or fewer modes. "
            )


def _short_tuning(stats: Stats, label: str) -> Iterator[Finding]:
    potential, beta = stats["potential"], stats["beta"]
    n_draws, signs = beta.shape[1], []
    start, end = potential[:, : max(n_draws // 50, 5)], potential[:, n_draws // 2 :]
    if (falling := start.mean(axis=1) - end.mean(axis=1) > 6 * end.std(axis=1) + 1).any():
        signs.append(
            f"the likelihood of {chains(np.flatnonzero(falling)).lower()} was still rising"
        )
    if "acceptance_rate" in stats:
        rates = stats["acceptance_rate"].mean(axis=1)
        if rates.min() < 0.08:
            signs.append(f"a chain accepted only {rates.min():.1%} of its proposals")
        # β cannot pass 1, so a high rate at a large β is no fault: the reference fits well.
        if (timid := (rates > 0.95) & (beta[:, -1] < 0.3)).any():
            signs.append(f"a chain accepted {rates[timid].max():.0%} of needlessly small steps")
    if beta[:, -1].max() > 4 * beta[:, -1].min():
        signs.append(f"the chains' β runs from {beta[:, -1].min():.2g} to {beta[:, -1].max():.2g}")
    if signs:
        yield Finding(
            "short_tuning",
            f"Tuning{label} ended too early: {'; '.join(signs)}.",
            RESCALE
            if beta[:, -1].min() < TINY_BETA
            else "Raise `tune`, to at least 1,000 or twice its value. Sample with "
            "discard_tuned_samples=False and see in plot_tuning where β settles.",
        )


def _slow_mixing(
    unmixed: list[Unmixed], steps: list[Stats], is_compound: bool, n_draws: int
) -> Iterator[Finding]:
    if not unmixed:
        return
    worst, *others = sorted(unmixed, key=lambda variable: variable.ess)
    problem = (
        f"The {n_draws:,} draws are worth only about {worst.ess:.0f} independent "
        f"ones for {worst.label}, in its bulk or its tails. R-hat is {min(worst.rhat, 99):.2f}."
    )
    if others:
        problem += f" Not mixed either: {', '.join(variable.label for variable in others)}."
    yield Finding("slow_mixing", problem, _mixing_remedy(unmixed, worst, steps, is_compound))


def _mixing_remedy(
    unmixed: list[Unmixed], worst: Unmixed, steps: list[Stats], is_compound: bool
) -> str:
    if any(stats["beta"][:, -1].min() < TINY_BETA for stats in steps):
        return RESCALE
    if worst.is_split:
        return (
            "The chains settled in different places, so a longer run is unlikely to help. Look "
            "for separate modes or a symmetry, such as a sign or an order, and remove it with a "
            "constraint or a tighter prior; or use pm.sample_smc."
        )
    if not steps:
        return "Raise `draws`, or write the model in variables that depend less on each other."
    # A transition renews about β²/2 of the block. Once a draw renews it all, more add nothing.
    crawling = [
        stats
        for stats in steps
        if stats["beta"].mean() < 0.9 and (stats["n_evals"] * stats["beta"] ** 2).mean() < 8
    ]
    has_discrete = any(variable.is_discrete for variable in unmixed)
    # Alone, our step owns every variable. Beside others, its own slowness shows in Φ.
    shows = any(variable.label.startswith("the log-likelihood") for variable in unmixed)
    if (is_compound or has_discrete) and not (crawling and shows):
        advice = "Raise `draws`. Another step, or taking turns with it, probably sets the pace."
        if has_discrete:
            return f"{advice} If discrete variables are free, sum them out of the model."
        return f"{advice} Let one adaptive step move the variables together, in `vars` or `hyper`."
    advice = "Raise `draws`, or give the step a larger `substeps` than the one that it logged."
    if any(not stats["n_active"].any() for stats in crawling):
        advice += " The proposals follow the prior: PCN_MV and PCNL_V learn the posterior."
    return advice


def _truncation(posterior: xr.Dataset, name: str) -> Finding | str | None:
    """A finding, the reason why there is no telling, or None if all is well."""
    coeffs = posterior[name + SUFFIX]
    n_modes = coeffs.shape[2]
    if name in posterior and n_modes >= _count_distinct_points(posterior[name]):
        return None  # a full eigenbasis, a grid basis or a Cholesky factor leaves nothing out
    count = min(max(n_modes // 10, 3), MAX_TAIL, n_modes)
    tail = ModeSummary.of(coeffs[..., -count:])
    if tail.has_mixed.mean() < 0.5:
        return "its last modes have not mixed."
    if tail.is_informed.mean() < 0.5:
        return None
    if tail.sd.max() > 2 or not extract.has_default_dim(coeffs):
        return "its coefficients do not look like those of a KLPrior."
    if name not in posterior:
        return (
            "the data inform its last modes, which is harmless at full rank, but the field is not "
            "stored to show its size. If it is a KLPrior, add it with pm.compute_deterministics."
        )
    return Finding(
        "truncated_basis",
        f"The data inform {tail.is_informed.sum()} of the last {count} of the {n_modes} modes of "
        f"{name!r}, so they would probably inform modes that its basis leaves out. The field is "
        "then too smooth and too certain.",
        "Add modes until the last keep their prior in plot_modes: with `rank` for a MeshBasis or "
        "a DenseBasis that was given one, or with more columns for a matrix of your own. Any other "
        "basis, such as a linear kernel's, already has all of its modes: then ignore this.",
    )


def _count_distinct_points(field: xr.DataArray) -> int:
    """Repeated inputs move together, and add nothing to the rank of the covariance."""
    moves = np.sort((field[0, -1] - field[0, 0]).to_numpy().ravel())
    return 1 + int(np.count_nonzero(np.diff(moves) > 1e-6 * np.ptp(moves) / moves.size**0.5))

"""Pictures of the sampler's work. Each takes the result and optional axes, and returns the axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_pcn.compat.names import GP_SUFFIXES, SUFFIX
from pymc_pcn.diagnostics import extract
from pymc_pcn.diagnostics.extract import ModeSummary
from pymc_pcn.inputs.axes import as_axes
from pymc_pcn.reading.normal_scores import normal_scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_modes(
    idata: Any,
    var_name: str | None = None,
    *,
    max_modes: int = 500,
    model: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each whitened coefficient's posterior mean ± standard deviation against its prior.

    A mode counts as informed if its variance is below 0.8 or its mean is beyond ±0.5, by more than
    Monte Carlo error. One with an ESS below 30 is marked as not mixed.

    Parameters
    ----------
    idata
        The result of ``pm.sample`` or `sample`.
    var_name
        The field, or any free vector. It may be omitted if there is just one `KLPrior`, or else
        one ``pm.gp`` prior.
    max_modes
        Show at most this many leading modes.
    model
        The model that was sampled; by default, the one in context. Each draw is whitened by its
        prior, given that draw's hyperparameters. With no model, an HSGP or a vector of your own
        is refused unless its last elements look standard normal, which is then assumed of all.
    ax
        The axes to draw on.
    """
    if not isinstance(max_modes, int | np.integer) or max_modes < 1:
        raise ValueError(f"`max_modes` is {max_modes!r}. Give an integer >= 1.")
    name = field_name(idata, var_name)
    posterior = extract.find_group(idata, "posterior") or xr.Dataset()
    stored = [name + end for end in (SUFFIX, *GP_SUFFIXES) if name + end in posterior]
    remedy = "Name a field whose coefficients are stored: keep them in pm.sample's `var_names`."
    coeffs = extract.find_variable(idata, stored[0] if stored else name, "posterior", remedy)
    if coeffs.ndim != 3:
        raise ValueError(f"{coeffs.name!r} is not a vector of coefficients. {remedy}")
    whitened = normal_scores(coeffs, max_modes, posterior, model)
    modes = ModeSummary.of(coeffs[..., :max_modes] if whitened is None else whitened)
    is_assumed = whitened is None and not _is_named_as_whitened(idata, str(coeffs.name))
    if is_assumed and modes.has_mixed.any() and not _looks_whitened(coeffs):
        raise ValueError(
            f"The prior of {coeffs.name!r} is not in the result, and its draws do not show it to "
            "be standard normal; that of a centred HSGP, for one, is not. Pass `model=`, or call "
            "plot_modes inside `with model:`, and name a free variable or a field that has modes."
        )
    index = np.arange(1, modes.mean.size + 1)

    (panel,) = as_axes(ax, 1, (6.4, 3.4))
    panel.axhspan(-1, 1, color="0.9", label="assumed prior ± sd" if is_assumed else "prior ± sd")
    for chosen, label, colour in (
        (modes.has_mixed & ~modes.is_informed, "like the prior", "0.68"),
        (modes.is_informed, "informed", "C0"),
        (~modes.has_mixed, "not mixed", "C3"),
    ):
        if chosen.any():
            bars = (index[chosen], modes.mean[chosen], modes.sd[chosen])
            panel.errorbar(*bars, fmt="o", ms=2.5, lw=0.9, color=colour, label=label)
    if index.size > 60:
        panel.set_xscale("log")
    shown = f"the first {index.size}" if index.size < coeffs.shape[2] else index.size
    title = f"The data inform {modes.is_informed.sum()} of {shown} modes"
    if not modes.has_mixed.all():
        title += f"; {np.sum(~modes.has_mixed)} have not mixed"
    panel.set(title=title, xlabel="mode", ylabel=f"{coeffs.name}: mean ± sd")
    panel.legend(fontsize="small")
    return panel


def plot_tuning(idata: Any, *, ax: Any = None) -> np.ndarray:
    """Plot β, the acceptance rate and the number of active modes over tuning, and after it.

    Each chain has a colour. The acceptance rate is a moving average.

    Parameters
    ----------
    idata
        A result sampled with ``discard_tuned_samples=False``.
    ax
        Three axes to draw on.

    Returns
    -------
    array of Axes
    """
    warmup, after = (extract.find_group(idata, g + "sample_stats") for g in ("warmup_", ""))
    if warmup is None:
        raise ValueError(
            "The result has no record of tuning. Sample with discard_tuned_samples=False, and "
            "with `tune` above zero."
        )
    phases = [extract.step_stats(g) for g in (warmup, after) if g is not None and g.sizes["draw"]]
    axes = as_axes(ax, 3, (9.6, 2.9))
    for step, parts in enumerate(zip(*phases, strict=True)):
        for panel, stat in zip(axes, ("beta", "acceptance_rate", "n_active"), strict=True):
            chains = np.hstack([part[stat] for part in parts]) if stat in parts[0] else ()
            for chain, values in enumerate(chains):
                label = f"chain {chain}" + (f", step {step}" if len(phases[0]) > 1 else "")
                style = {"color": f"C{chain}", "ls": ("-", "--", "-.", ":")[step % 4], "lw": 1}
                smooth = _moving_average(values) if stat == "acceptance_rate" else values
                panel.plot(smooth, label=label, **style)
    if not axes[1].lines:
        note = "not recorded:\nNUTS uses the same name"
        axes[1].text(0.5, 0.5, note, ha="center", va="center", transform=axes[1].transAxes)
    for panel, title in zip(axes, ("Step size β", "Acceptance rate", "Active modes"), strict=True):
        panel.axvspan(0, warmup.sizes["draw"], color="0.93", zorder=0, label="tuning")
        panel.set(title=title, xlabel="draw", xlim=(0, sum(p[0]["beta"].shape[1] for p in phases)))
    if min(stats["beta"][:, -1].min() for stats in phases[-1]) < 0.1:
        axes[0].set_yscale("log")
    else:
        axes[0].set_ylim(0, 1.05)
    axes[1].set_ylim(0, 1.05)
    most = max(1, *(stats["n_active"].max() for phase in phases for stats in phase))
    axes[2].set_ylim(-0.03 * most, 1.05 * most)
    axes[0].legend(fontsize="small")
    return axes


def _is_named_as_whitened(idata: Any, name: str) -> bool:
    """An HSGP's coefficients have the same name whether or not it is centred."""
    is_of_a_gp = name.endswith(GP_SUFFIXES) and not name.endswith(SUFFIX)
    return is_of_a_gp or name in [field + SUFFIX for field in extract.kl_fields(idata)]


def _looks_whitened(coeffs: xr.DataArray) -> bool:
    """Whether most of the last modes, which data inform least, have N(0, 1) as their posterior."""
    last = ModeSummary.of(coeffs[..., -min(max(coeffs.shape[2] // 4, 1), 32) :])
    is_wide = last.sd**2 > 1.25 * (1 + 3 * np.sqrt(2 / np.maximum(last.ess, 1)))
    is_standard = last.has_mixed & ~last.is_informed & ~is_wide
    return 2 * is_standard.sum() > last.has_mixed.sum()


def _moving_average(values: np.ndarray) -> np.ndarray:
    ends = np.arange(1, values.size + 1)
    starts = np.maximum(ends - max(values.size // 40, 10), 0)
    sums = np.r_[0, np.cumsum(values)]
    return (sums[ends] - sums[starts]) / (ends - starts)


def field_name(idata: Any, var_name: str | None) -> str:
    if var_name is None:
        posterior = extract.find_group(idata, "posterior") or xr.Dataset()
        names = extract.kl_fields(idata) or list(extract.gp_fields(posterior))
        names = names or [
            str(name) for name, values in posterior.data_vars.items() if values.ndim > 2
        ]
        if len(names) != 1:
            found = f"the fields {names}" if names else "no KLPrior or pm.gp coefficients"
            raise ValueError(f"The posterior has {found}. Name the field to plot in `var_name`.")
        return names[0]
    if not isinstance(var_name, str):
        raise TypeError(f"`var_name` is {var_name!r}. Give the name of one field, as a string.")
    return var_name

"""Pictures of a result. Each takes the result and optional axes, and returns the axes."""

from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_pcn.compat.names import GP_SUFFIXES, SUFFIX
from pymc_pcn.diagnostics import extract
from pymc_pcn.diagnostics.extract import ModeSummary
from pymc_pcn.reading.normal_scores import normal_scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Transform = Callable[[np.ndarray], np.ndarray]


def plot_field(
    idata: Any,
    var_name: str | None = None,
    *,
    points: ArrayLike | None = None,
    triangles: ArrayLike | None = None,
    coords: Mapping[str, Any] | None = None,
    transform: Transform | None = None,
    prob: float = 0.9,
    group: str = "posterior",
    ax: Any = None,
) -> Any:
    """Plot a field's mean and uncertainty: a band on a line, or two maps on a plane.

    Parameters
    ----------
    idata
        The result of ``pm.sample`` or `sample`. If it holds a field's ``posterior_moments`` but
        not its draws, those are used, and a band is the normal one.
    var_name
        The field. It may be omitted if there is just one `KLPrior`, or else one ``pm.gp`` prior.
    points
        Where the values are: shape ``(n,)`` on a line or ``(n, 2)`` on a plane, such as a grid
        basis's ``points``. By default, the field's coordinates. A grid's first axis is horizontal.
    triangles
        For a mesh: indices into `points`, of shape ``(n_triangles, 3)``.
    coords
        Labels to select first, such as ``{"z": 4}`` for a slice of a 3-D field.
    transform
        An elementwise function to apply to the draws, such as ``np.exp``.
    prob
        The probability in the equal-tailed band.
    group
        Where the draws are, such as "prior" or "posterior_predictive".
    ax
        One axes for a line, or two for a plane.

    Returns
    -------
    Axes or array of Axes
        One for a line; for a plane, those of the mean and of the standard deviation.
    """
    if not 0 < prob < 1:
        raise ValueError(f"`prob` is {prob!r}. Give a probability between 0 and 1, such as 0.9.")
    name = _field_name(idata, var_name)
    source = _read_field(idata, name, group, coords, needs_draws=transform is not None)
    layout = source[0] if isinstance(source, tuple) else source[0, 0]
    if layout.ndim not in (1, 2):
        raise ValueError(
            f"{name!r} has dimensions {layout.dims}, and plot_field draws one or two. Name a "
            "field, and choose a slice of a 3-D one with coords={dimension: label}."
        )
    where = _locations(layout, points)
    cells = None if triangles is None else _as_triangles(triangles, where)
    mean, sd = source if isinstance(source, tuple) else _moments(source, transform)
    mean, sd = np.asarray(mean), np.asarray(sd)
    labels = [str(dim) if points is None else "" for dim in layout.dims]
    if transform is not None:
        function = getattr(transform, "__name__", "")
        name = f"{function if function.isidentifier() else 'transform'}({name})"

    if layout.ndim == where.shape[-1] == 1:
        if isinstance(source, tuple):
            low, high = mean + np.outer([-1, 1], NormalDist().inv_cdf((1 + prob) / 2) * sd)
        else:
            draws = source.to_numpy() if transform is None else transform(source.to_numpy())
            low, high = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=(0, 1))
        (ax,) = _axes(ax, 1, (6.4, 3.4))
        order = np.argsort(where[:, 0])
        x = where[order, 0]
        (line,) = ax.plot(x, mean[order], label="mean")
        band = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
        ax.fill_between(x, low[order], high[order], label=f"{100 * prob:g}% interval", **band)
        ax.set(xlabel=labels[0], ylabel=name)
        ax.legend()
        return ax

    axes = _axes(ax, 2, (8.4, 3.4))
    x, y = np.moveaxis(where, -1, 0)
    panels = ((mean, "mean", "viridis"), (sd, "standard deviation", "magma"))
    for panel, (values, title, cmap) in zip(axes, panels, strict=True):
        if layout.ndim == 2:
            image = panel.pcolormesh(x, y, values, shading="nearest", cmap=cmap, rasterized=True)
            panel.set(xlabel=labels[0], ylabel=labels[1])
        elif cells is not None:
            image = panel.tripcolor(x, y, values, triangles=cells, shading="gouraud", cmap=cmap)
        else:
            image = panel.scatter(x, y, c=values, s=np.clip(6000 / x.size, 2, 40), cmap=cmap)
        if np.ptp(y) / 3 < np.ptp(x) < 3 * np.ptp(y):  # otherwise, probably in different units
            panel.set_aspect("equal")
        panel.set_title(f"{name}: {title}")
        panel.figure.colorbar(image, ax=panel)
    return axes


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
    name = _field_name(idata, var_name)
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

    (panel,) = _axes(ax, 1, (6.4, 3.4))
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
    axes = _axes(ax, 3, (9.6, 2.9))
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


def _axes(ax: Any, count: int, size: tuple[float, float]) -> np.ndarray:
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError(
                "Plots need Matplotlib: install the extra, pip install '.[plot]'."
            ) from error
        ax = plt.subplots(1, count, figsize=size, layout="constrained")[1]
    axes = np.ravel(np.asarray(ax, dtype=object))
    if axes.size != count:
        raise ValueError(
            f"This plot needs {count} axes, but `ax` has {axes.size}. Pass those of "
            f"plt.subplots(1, {count}), or leave `ax` out."
        )
    return axes


def _field_name(idata: Any, var_name: str | None) -> str:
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


def _read_field(
    idata: Any, name: str, group: str, coords: Mapping[str, Any] | None, needs_draws: bool
) -> xr.DataArray | tuple[xr.DataArray, xr.DataArray]:
    """The field's draws or, failing that, its accumulated mean and standard deviation."""
    moments = extract.find_group(idata, f"{group}_moments") or xr.Dataset()
    is_stored = name in (extract.find_group(idata, group) or {})
    if f"{name}_mean" in moments and not (is_stored or needs_draws):
        return moments[f"{name}_mean"].sel(coords), moments[f"{name}_sd"].sel(coords)
    remedy = "Correct the name, or add the field's draws with pm.compute_deterministics."
    labels = dict(coords or {})
    for dim in extract.SAMPLE_DIMS:
        if np.isscalar(labels.get(dim)):
            labels[dim] = [labels[dim]]  # keeps the axis
    return extract.find_variable(idata, name, group, remedy).sel(labels)


def _moments(draws: xr.DataArray, transform: Transform | None) -> tuple[np.ndarray, np.ndarray]:
    apply = transform or np.asarray
    origin = apply(draws[0, 0].to_numpy()).astype(float)  # avoids cancellation in the variance
    sums = np.zeros((2, *origin.shape))
    for _, _, values in extract.blocks(draws):
        block = apply(values) - origin
        sums += block.sum(axis=0), (block**2).sum(axis=0)
    first, second = sums / (draws.shape[0] * draws.shape[1])
    return origin + first, np.sqrt(np.maximum(second - first**2, 0))


def _locations(layout: xr.DataArray, points: ArrayLike | None) -> np.ndarray:
    """The position of each value, shaped ``(*layout.shape, 1 or 2)``."""
    if points is None:
        ticks = [layout[dim].to_numpy() for dim in layout.dims]
        kinds = "iufM" if layout.ndim == 1 else "iuf"  # dates suit a line
        ticks = [t if t.dtype.kind in kinds else np.arange(t.size) for t in ticks]
        return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    where = np.asarray(points)
    allowed = [(layout.size, 2), (*layout.shape, 2)]
    if layout.ndim == 1:
        allowed += [(layout.size,), (layout.size, 1)]
    if where.shape not in allowed:
        raise ValueError(
            f"`points` has shape {where.shape}, but the field has shape {layout.shape}. Give one "
            f"row for each of its {layout.size} values, with one column for a line or two for a "
            "plane."
        )
    return where.reshape(*layout.shape, -1)


def _as_triangles(triangles: ArrayLike, where: np.ndarray) -> np.ndarray:
    cells = np.asarray(triangles)
    if where.shape[1:] != (2,):
        raise ValueError("`triangles` needs one value for each node, and `points` of shape (n, 2).")
    is_table = cells.shape[1:] == (3,) and cells.size and cells.dtype.kind in "iu"
    if not (is_table and cells.min() >= 0 and cells.max() < len(where)):
        raise ValueError(
            f"`triangles` must hold integers from 0 to {len(where) - 1} in shape (n_triangles, 3), "
            f"and has shape {cells.shape}. For a scikit-fem mesh, pass mesh.t.T."
        )
    return cells

"""Pictures of a field: a band on a line, or maps."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from pymc_pcn.diagnostics import canvas, extract
from pymc_pcn.diagnostics.plots import field_name
from pymc_pcn.inputs.axes import as_axes
from pymc_pcn.inputs.points import as_coordinates, column_names
from pymc_pcn.spatial.triangulation import Mesh, as_triangles

Transform = Callable[[np.ndarray], np.ndarray]
Source = xr.DataArray | tuple[xr.DataArray, xr.DataArray]  # draws, or a mean and a deviation
MOST_PANELS = 36
_COLOURS = {"mean": "viridis", "sd": "magma", "exceedance": "RdBu_r"}


def plot_field(
    idata: Any,
    var_name: str | None = None,
    *,
    mesh: Mesh | None = None,
    polygons: Any = None,
    points: ArrayLike | None = None,
    triangles: ArrayLike | None = None,
    show: str | Sequence[str] | None = None,
    exceeds: float | None = None,
    coords: Mapping[str, Any] | None = None,
    transform: Transform | None = None,
    prob: float = 0.9,
    group: str = "posterior",
    ax: Any = None,
) -> Any:
    """Plot a field: its mean in a band on a line, or maps of its mean and uncertainty on a plane.

    A field with a second axis beside its places, such as time, gets a panel for each time.

    Parameters
    ----------
    idata
        The result of ``pm.sample`` or `sample`. If it holds a field's ``posterior_moments`` but
        not its draws, those are used, and bands and probabilities are the normal ones.
    var_name
        The field. It may be omitted if there is just one `KLPrior`, or else one ``pm.gp`` prior.
    mesh, polygons, points
        Where the values are; give at most one. `polygons` are from GeoPandas or Shapely. `points`
        has shape ``(n,)`` on a line or ``(n, 2)`` on a plane, such as a grid basis's ``points``. By
        default, the field's coordinates. A grid's first axis is horizontal.
    triangles
        With `points`: indices into them, of shape ``(n_triangles, 3)``.
    show
        What to map: "mean", "sd", or a list of those. By default both or, with a panel for each
        time, the mean.
    exceeds
        Show the probability that the field, after any `transform`, is above this level.
    coords
        Labels to select first, such as ``{"z": 4}`` for a slice of a 3-D field.
    transform
        An elementwise function to apply to the draws, such as ``np.exp``.
    prob
        The probability in the equal-tailed band.
    group
        Where the draws are, such as "prior" or "posterior_predictive".
    ax
        Axes to draw on, one for each panel.

    Returns
    -------
    Axes or array of Axes
        One for a line, and an array for maps.
    """
    if not 0 < prob < 1:
        raise ValueError(f"`prob` is {prob!r}. Give a probability between 0 and 1, such as 0.9.")
    if sum(given is not None for given in (mesh, polygons, points)) > 1:
        raise ValueError("Give only one of `mesh`, `polygons` and `points`.")
    name = field_name(idata, var_name)
    source = _read_field(idata, name, group, coords, needs_draws=transform is not None)
    layout = source[0] if isinstance(source, tuple) else source[0, 0]
    if layout.ndim not in (1, 2):
        raise ValueError(
            f"{name!r} has dimensions {layout.dims}, and plot_field draws one or two. Name a "
            "field, and choose a slice of a 3-D one with coords={dimension: label}."
        )
    labels = [*(layout.dims if points is None else column_names(points) or ()), "", ""]
    if mesh is not None:
        points, triangles, labels = mesh.nodes, mesh.triangles, [*(mesh.columns or ()), "", ""]
    elif hasattr(points, "get_coordinates"):
        points = as_coordinates(points, "points")
    places = points if polygons is None else polygons
    time = None if places is None else _time_axis(layout, places)
    flat = layout if time is None else layout.isel({layout.dims[time]: 0})
    if transform is not None:
        function = getattr(transform, "__name__", "")
        name = f"{function if function.isidentifier() else 'transform'}({name})"
    titles = {"mean": f"{name}: mean", "sd": f"{name}: standard deviation"}
    values = dict(zip(titles, map(np.asarray, _moments(source, transform)), strict=True))
    if exceeds is not None:
        titles["exceedance"] = f"P({name} > {exceeds:g})"
        values["exceedance"] = _exceedance(source, transform, exceeds)
    shown = _shown(show, exceeds is not None, time is not None)

    if polygons is not None:
        if flat.shape != (len(polygons),):
            raise ValueError(
                f"There are {len(polygons)} `polygons`, but {name} has shape {layout.shape}. Give "
                "one for each area."
            )
        paint, labels = canvas.on_polygons(polygons, flat.indexes.get(flat.dims[0])), ["", ""]
    else:
        where = _locations(flat, points)
        if triangles is not None and where.shape[1:] != (2,):
            raise ValueError(
                "`triangles` needs a value for each node, and `points` of shape (n, 2)."
            )
        if where.shape[-1] == 1:
            if time is not None:
                raise ValueError(
                    "On a line, plot one time at once: give coords={dimension: label}."
                )
            (ax,) = as_axes(ax, 1, (6.4, 3.4))
            order, key = np.argsort(where[:, 0]), "mean" if len(shown) > 1 else shown[0]
            (line,) = ax.plot(where[order, 0], values[key][order], label=key)
            if key == "mean":
                band = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
                band["label"] = f"{100 * prob:g}% interval"
                ax.fill_between(where[order, 0], *_band(source, transform, prob)[:, order], **band)
            ax.set(xlabel=str(labels[0]), ylabel=name if key == "mean" else titles[key])
            ax.legend()
            return ax
        cells = None if triangles is None else as_triangles(triangles, len(where))
        is_grid = flat.ndim == 2
        paint = partial(canvas.on_grid, *np.moveaxis(where, -1, 0))
        paint = paint if is_grid else canvas.on_points(where, cells)
    if time is not None:
        ticks = layout[layout.dims[time]].to_numpy()
        frames = np.moveaxis(values[shown[0]], time, 0)
        return _panels(ax, paint, frames, ticks, shown[0], titles[shown[0]])
    axes = as_axes(ax, len(shown), (4.2 * len(shown) + 0.6 * (len(shown) == 1), 3.6))
    for panel, key in zip(axes, shown, strict=True):
        image = paint(panel, values[key], **_style(key, values[key]))
        # Inset, the bar is as tall as the map, whatever the map's shape.
        panel.figure.colorbar(image, cax=panel.inset_axes((1.03, 0, 0.05, 1)))
        panel.set(title=titles[key], xlabel=str(labels[0]), ylabel=str(labels[1]))
    return axes


def _shown(show: Any, has_level: bool, has_times: bool) -> list[str]:
    usual = [] if has_level else ["mean"] if has_times else ["mean", "sd"]
    shown = usual if show is None else [show] if isinstance(show, str) else list(show)
    if not set(shown) <= {"mean", "sd"} or not (shown or has_level):
        raise ValueError(
            f"`show` is {show!r}. Give 'mean', 'sd' or a list, or a level in `exceeds`."
        )
    shown += ["exceedance"] * has_level
    if has_times and len(shown) > 1:
        raise ValueError("With a panel for each time, `show` one thing in each call.")
    return shown


def _time_axis(layout: xr.DataArray, places: Any) -> int | None:
    """The one beside that of the places, if there is one."""
    is_beside = layout.ndim == 2 and len(places) in layout.shape and np.ndim(places) < 3
    return int(len(places) != layout.shape[1]) if is_beside else None


def _style(key: str, values: np.ndarray) -> dict[str, Any]:
    low, high = (0, 1) if key == "exceedance" else (np.nanmin(values), np.nanmax(values))
    return {"cmap": _COLOURS[key], "vmin": low, "vmax": high}


def _panels(
    ax: Any, paint: canvas.Painter, frames: np.ndarray, ticks: np.ndarray, key: str, title: str
) -> np.ndarray:
    """On one scale of colour."""
    if len(frames) > MOST_PANELS:
        raise ValueError(
            f"That would be {len(frames)} panels. Choose up to {MOST_PANELS} times, with "
            "coords={dimension: labels}."
        )
    rows = round(len(frames) ** 0.5 - 0.25)
    axes = as_axes(ax, len(frames), (2.3 * -(-len(frames) // rows) + 1, 2.2 * rows + 0.2), rows)
    for panel, frame, tick in zip(axes, frames, ticks, strict=True):
        image = paint(panel, frame, **_style(key, frames))
        label = np.datetime_as_string(tick, "auto") if ticks.dtype.kind == "M" else str(tick)
        panel.set(title=label, xticks=[], yticks=[])
    panel.figure.colorbar(image, ax=list(axes), label=title, shrink=min(1, 1.6 / rows))
    return axes


def _band(source: Source, transform: Transform | None, prob: float) -> np.ndarray:
    ends = [(1 - prob) / 2, (1 + prob) / 2]
    if isinstance(source, tuple):
        return source[0].to_numpy() + np.outer(special.ndtri(ends), source[1])
    return np.quantile((transform or np.asarray)(source.to_numpy()), ends, axis=(0, 1))


def _exceedance(source: Source, transform: Transform | None, level: float) -> np.ndarray:
    if isinstance(source, tuple):
        return special.ndtr(((source[0] - level) / source[1]).to_numpy())
    return _moments(source, lambda values: 1.0 * ((transform or np.asarray)(values) > level))[0]


def _read_field(
    idata: Any, name: str, group: str, coords: Mapping[str, Any] | None, needs_draws: bool
) -> Source:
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


def _moments(draws: Source, transform: Transform | None) -> tuple[Any, Any]:
    if isinstance(draws, tuple):
        return draws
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

"""Ways to colour a plane by a field's values. Each gives a function that paints one panel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_pcn.inputs.labels import Labels, matching_order
from pymc_pcn.spatial.polygons import shapely_for

Painter = Callable[..., Any]  # (axes, values, cmap=, vmin=, vmax=) to what a colour bar reads
MOST_EMPTY = 20  # cells for each point, in a grid that the points are taken to lie on


def on_grid(x: np.ndarray, y: np.ndarray, ax: Any, values: np.ndarray, **style: Any) -> Any:
    _set_aspect(ax, x, y)
    return ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)


def on_points(points: np.ndarray, triangles: np.ndarray | None) -> Painter:
    x, y = points.T
    ticks = [_ticks(own) for own in (x, y)]

    def paint(ax: Any, values: np.ndarray, **style: Any) -> Any:
        _set_aspect(ax, x, y)
        if triangles is not None:
            return ax.tripcolor(x, y, values, triangles=triangles, shading="gouraud", **style)
        if not 0 < ticks[0].size * ticks[1].size <= MOST_EMPTY * x.size:
            return ax.scatter(x, y, c=values, s=np.clip(6000 / x.size, 2, 40), **style)
        image = np.full((ticks[1].size, ticks[0].size), np.nan)
        image[_places(y, ticks[1]), _places(x, ticks[0])] = values
        return on_grid(ticks[0], ticks[1], ax, image, **style)

    return paint


def _ticks(values: np.ndarray) -> np.ndarray:
    """The evenly spaced ones that they lie on, if any."""
    gaps = np.diff(np.unique(values))
    if not gaps.size or np.ptp(values) > values.size * gaps.min() / 2:
        return np.empty(0)
    ticks = np.linspace(values.min(), values.max(), round(np.ptp(values) / gaps.min()) + 1)
    is_even = abs(ticks[_places(values, ticks)] - values).max() < gaps.min() / 20
    return ticks if is_even else np.empty(0)


def _places(values: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    return np.rint((values - ticks[0]) / (ticks[1] - ticks[0])).astype(int)


def on_polygons(polygons: Any, labels: Labels) -> Painter:
    """A GeoPandas object is matched to the field's `labels` by its index."""
    from matplotlib.path import Path

    shapely = shapely_for("A map of polygons")
    shapes = np.array(list(getattr(polygons, "geometry", polygons)), dtype=object)
    own = polygons.index if hasattr(polygons, "iloc") else None
    if (order := matching_order(own, labels, "polygons", may_be_shuffled=True)) is not None:
        shapes = shapes[order]
    paths = []
    for shape in shapely.normalize(shapes):  # holes then wind the other way
        rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(shape)))
        paths.append(Path.make_compound_path(*(Path(ring, closed=True) for ring in rings)))
    return partial(_fill, paths)


def _fill(paths: list, ax: Any, values: np.ndarray, cmap: str, **limits: Any) -> Any:
    from matplotlib.collections import PatchCollection
    from matplotlib.patches import PathPatch

    edges: dict[str, Any] = {"edgecolor": "white", "linewidth": min(0.4, 60 / len(paths))}
    areas = PatchCollection(map(PathPatch, paths), array=values, cmap=cmap, **edges)
    areas.set_clim(**limits)
    ax.add_collection(areas)
    ax.autoscale_view()
    ax.set_aspect("equal")
    return areas


def _set_aspect(ax: Any, x: np.ndarray, y: np.ndarray) -> None:
    if np.ptp(y) / 3 < np.ptp(x) < 3 * np.ptp(y):  # otherwise, probably in different units
        ax.set_aspect("equal")

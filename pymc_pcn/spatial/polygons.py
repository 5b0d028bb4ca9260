"""Polygons, as lists of rings. A point is inside if it is within an odd number of them."""

from types import ModuleType
from typing import Any

import numpy as np

from pymc_pcn.inputs import checks

Rings = list[np.ndarray]  # each has a row for each corner, and does not repeat the first


def shapely_for(purpose: str) -> ModuleType:
    try:
        import shapely
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs Shapely: install the extra, pip install '.[geo]'."
        ) from error
    return shapely


def as_rings(polygon: Any, name: str) -> Rings:
    """From a Shapely or GeoPandas shape, the corners of one ring, or a list of rings."""
    if hasattr(polygon, "geom_type"):
        shapely = shapely_for(f"A geometry as `{name}`")
        shapes = np.ravel(np.asarray(getattr(polygon, "geometry", polygon), dtype=object))
        whole = shapely.union_all(shapely.make_valid(shapes))
        rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(whole)))
        given = [shapely.get_coordinates(ring) for ring in rings]
    else:
        is_several = isinstance(polygon, list | tuple) and any(np.ndim(x) == 2 for x in polygon)
        given = list(polygon) if is_several or np.ndim(polygon) == 3 else [polygon]
    found = [checks.finite_array(ring, name) for ring in given]
    if all(ring.shape[1:] == (2,) for ring in found):
        found = [ring[(ring != np.roll(ring, -1, axis=0)).any(axis=1)] for ring in found]
        if found and all(len(ring) > 2 for ring in found):
            return found
    raise ValueError(
        f"`{name}` must be a polygon: a Shapely one, an array of three or more corners with two "
        "columns, or a list of such arrays for an outline and its holes."
    )


def as_shape(rings: Rings, purpose: str) -> Any:
    shapely = shapely_for(purpose)
    shape = shapely.Polygon()
    for ring in rings:
        shape = shape.symmetric_difference(shapely.make_valid(shapely.Polygon(ring)))
    return shape


def sides_of(rings: Rings) -> tuple[np.ndarray, np.ndarray]:
    """All the corners, and the two of them that each side joins."""
    starts = np.cumsum([0, *map(len, rings)])
    own = [np.arange(start, start + len(ring)) for start, ring in zip(starts, rings, strict=False)]
    return np.vstack(rings), np.vstack([np.c_[ring, np.roll(ring, -1)] for ring in own])


def contains(rings: Rings, points: np.ndarray) -> np.ndarray:
    """By the parity of the sides that lie to the right of each point."""
    corners, sides = sides_of(rings)
    order = np.argsort(points[:, 1])
    (x, y), is_inside = points[order].T, np.zeros(len(points), bool)
    spans = np.searchsorted(y, np.sort(corners[sides, 1]))
    is_met = spans[:, 0] < spans[:, 1]
    for ((x0, y0), (x1, y1)), (low, high) in zip(
        corners[sides[is_met]], spans[is_met], strict=True
    ):
        is_inside[low:high] ^= x[low:high] < x0 + (y[low:high] - y0) * ((x1 - x0) / (y1 - y0))
    return is_inside[np.argsort(order)]


def area_of(ring: np.ndarray) -> float:
    """Positive if it runs anticlockwise."""
    x, y = (ring - ring[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2

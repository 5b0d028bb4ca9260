"""Where `Mesh.around` puts its nodes. Lengths here are in units of the longest inner edge."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from pymc_pcn.spatial.polygons import Rings, area_of, contains, sides_of
from pymc_pcn.spatial.refinement import RESOLUTION, Refinement, Sizes, thinned

MOST_NODES = 5_000_000
GROWTH = 0.75  # of the edges, for each unit of distance from the data
SPACING = 0.8  # of the regular nodes that fill the gaps among the data
_TURNS = np.exp(2j * np.pi * np.arange(16) / 16)
_DIRECTIONS = np.c_[_TURNS.real, _TURNS.imag]


class TooManyNodes(ValueError):
    """About this many would be needed."""


def on_line(points: np.ndarray, cutoff: float, margin: float) -> np.ndarray:
    _require_few(np.ptp(points))
    knots = np.unique(points)
    knots = knots[thinned(knots[:, None], _short_of(cutoff, np.ptp(knots)))]
    if len(knots) > 1:
        knots[-1] = points.max()
    low, high, knots = knots[0], points.max(), np.unique([*knots, points.max()])
    places = np.r_[0, np.cumsum(np.ceil(np.diff(knots)))]
    reach = np.log1p(GROWTH * margin)
    shares = np.linspace(0, 1, 1 + int(np.ceil(reach / np.log1p(GROWTH))))[1:]
    beyond = np.expm1(reach * shares) / GROWTH
    inner = np.interp(np.arange(places[-1] + 1), places, knots)
    return np.r_[low - beyond[::-1], inner, high + beyond]


def on_plane(
    points: np.ndarray, cutoff: float, margin: float, boundary: Rings | None
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the triangles."""
    inner = boundary or [_hull(points, 0.5)]
    holes = [r for r in inner if contains([x for x in inner if x is not r] or [r[:1]], r).all()]
    area = sum(abs(area_of(ring)) * (-1 if any(ring is x for x in holes) else 1) for ring in inner)
    _require_few(area / (SPACING**2 * np.sqrt(0.75)))
    sizes: Sizes = partial(_by_hull, (points @ _DIRECTIONS.T).max(axis=0))
    if boundary is None:
        outline = [_hull(points, max(margin, 0.25))]
    else:
        sizes = partial(_by_boundary, boundary, KDTree(_along(boundary)))
        outline = [_hull(np.vstack(boundary), margin), *holes] if margin else boundary
    refinement, points = Refinement(outline, sizes), np.unique(points, axis=0)
    cutoff = _short_of(cutoff, np.ptp(np.vstack(outline), axis=0).max())
    refinement.seed(points[thinned(points, cutoff)], cutoff)
    refinement.seed(_regular(inner), 0.75 * SPACING)
    return refinement.finished()


def _require_few(count: float) -> None:
    if not count <= MOST_NODES:
        raise TooManyNodes(count)


def _short_of(cutoff: float, extent: float) -> float:
    """Points exactly `cutoff` apart, as on a grid, keep their own nodes."""
    return max(cutoff * (1 - 1e-9), 100 * RESOLUTION * extent)


def _hull(points: np.ndarray, margin: float) -> np.ndarray:
    """A convex polygon with blunt corners, whose sides are `margin` beyond the points."""
    reach = (points @ _DIRECTIONS.T).max(axis=0) + margin
    lines = np.stack([_DIRECTIONS, np.roll(_DIRECTIONS, -1, axis=0)], axis=1)
    return np.linalg.solve(lines, np.c_[reach, np.roll(reach, -1)][..., None])[..., 0]


def _by_hull(reach: np.ndarray, points: np.ndarray) -> np.ndarray:
    return 1 + GROWTH * (points @ _DIRECTIONS.T - reach - 1).max(axis=1).clip(0)


def _by_boundary(rings: Rings, tree: KDTree, points: np.ndarray) -> np.ndarray:
    distances, is_outside = np.zeros(len(points)), ~contains(rings, points)
    distances[is_outside] = tree.query(points[is_outside])[0]
    return 1 + GROWTH * (distances - 1).clip(0)


def _along(rings: Rings) -> np.ndarray:
    corners, sides = sides_of(rings)
    counts = np.hypot(*np.diff(corners[sides], axis=1)[:, 0].T).astype(int) + 2
    pieces = zip(corners[sides], counts, strict=True)
    return np.vstack([np.linspace(a, b, count) for (a, b), count in pieces])


def _regular(rings: Rings) -> np.ndarray:
    """Equilateral triangles, which save rounds of refinement. A long slanting strip gets none."""
    low, high = np.vstack(rings).min(axis=0), np.vstack(rings).max(axis=0)
    if np.prod(high - low) > 2 * MOST_NODES:
        return np.empty((0, 2))
    x, y = np.meshgrid(*map(np.arange, low, high, SPACING * np.sqrt([1, 0.75])))
    x = x + SPACING / 2 * (np.arange(len(x))[:, None] % 2)
    points = np.c_[x.ravel(), y.ravel()]
    return points[contains(rings, points)]

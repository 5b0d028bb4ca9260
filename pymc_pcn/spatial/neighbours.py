"""An order of scattered points, and each one's nearest neighbours among those before it."""

import numpy as np
from scipy.spatial import KDTree

from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.spatial.refinement import thinned

SHRINKAGE = 1.5  # of the distance between points, from one level of the order to the next


def coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """Nearly the maximin order of distinct points, in which each is far from those before it.

    Within a level, points that are near in space stay near in the order, and so in memory.
    """
    rest = KDTree(points).indices
    first = np.linalg.norm(points[rest] - points.mean(axis=0), axis=1).argmin()
    levels, rest = [rest[[first]]], np.delete(rest, first)
    distances = np.full(rest.size, np.inf)
    while rest.size:
        distances = np.minimum(distances, KDTree(points[levels[-1]]).query(points[rest])[0])
        radius = distances.max() / SHRINKAGE
        far = np.flatnonzero(distances >= radius)
        chosen = far[thinned(points[rest[far]], radius)]
        levels.append(rest[chosen])
        rest, distances = np.delete(rest, chosen), np.delete(distances, chosen)
    return np.concatenate(levels)


def earlier_neighbours(points: np.ndarray, count: int, start: int = 0) -> np.ndarray:
    """A row for each point from `start` on: itself, and then its neighbours, or itself again."""
    found = np.tile(np.arange(start, len(points))[:, None], count + 1)
    low = max(start, 1)
    while low < len(points) and count:
        high = min(2 * low, low + 2**16, len(points))
        tree, pending, k = KDTree(points[:high]), np.arange(low, high), count + 1
        while pending.size:
            k = min(2 * k, high)
            nearest = tree.query(points[pending], np.arange(1, k + 1))[1]
            is_earlier = nearest < pending[:, None]
            ranks = is_earlier.cumsum(axis=1)
            rows, columns = np.nonzero(is_earlier & (ranks <= count))
            found[pending[rows] - start, ranks[rows, columns]] = nearest[rows, columns]
            pending = pending[ranks[:, -1] < np.minimum(count, pending)]
        low = high
    return found


def local_order(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Of the rows of `earlier_neighbours`: through space once, each point when it is first needed.

    Neighbours still come first, and a pass over the rows finds far more of them in the cache.
    """
    return np.argsort(_first_needed(nodes, np.argsort(KDTree(points).indices)), kind="stable")


@compile_cached
def _first_needed(nodes: np.ndarray, turns: np.ndarray) -> np.ndarray:
    for row in nodes[::-1]:
        for other in row:
            turns[other] = min(turns[other], turns[row[0]])
    return turns

"""Ruppert's Delaunay refinement (1995), with many nodes added in each round.

A *segment* is a piece of the outline. While no node lies in the circle that a segment is the
diameter of, the segments are edges of the Delaunay triangulation, and the circumcentre of every
triangle inside is inside. So split such segments, and add the circumcentres of the bad triangles.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import Delaunay, KDTree

from pymc_pcn.spatial.polygons import Rings, contains, sides_of

LEAST_ANGLE = np.radians(21)
SHARP = np.radians(60)  # at a corner sharper than this, thin triangles cannot all be mended
RESOLUTION = 1e-7  # of the outline's size: Qhull cannot tell closer nodes apart
MOST_ROUNDS = 500

Sizes = Callable[[np.ndarray], np.ndarray]  # the longest edge allowed at each point


def thinned(points: np.ndarray, radii: np.ndarray | float) -> np.ndarray:
    """The indices that are left if each point in turn drops the later ones within its radius."""
    tree, radii = KDTree(points), np.broadcast_to(radii, len(points))
    is_dropped, kept = np.zeros(len(points), bool), []
    for index in range(len(points)):
        if not is_dropped[index]:
            kept.append(index)
            is_dropped[tree.query_ball_point(points[index], radii[index])] = True
    return np.array(kept, int)


class Refinement:
    def __init__(self, rings: Rings, sizes: Sizes) -> None:
        self._rings, self._sizes = rings, sizes
        self.nodes, self._segments = sides_of(rings)
        self._sides, self._n_corners = self._segments.copy(), len(self.nodes)
        self._extent = np.ptp(self.nodes, axis=0).max()
        self._segment_sides = np.arange(len(self._sides))
        self._node_sides = np.full(len(self.nodes), -1)  # for a node that splits a side
        self._mend_segments()

    def seed(self, points: np.ndarray, clearance: float) -> None:
        """Add those that are inside, and clear of the nodes and of the segments' circles."""
        points = points[KDTree(self.nodes).query(points)[0] >= clearance]
        points = points[contains(self._rings, points)]
        self._add(points[~self._encroachment(points)[0]])

    def finished(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and the triangles."""
        for _ in range(MOST_ROUNDS):
            triangles = self._triangles()
            centres, radii = self._bad_circles(triangles)
            if not len(centres):
                used, triangles = np.unique(triangles, return_inverse=True)
                return self.nodes[used], triangles.reshape(-1, 3)
            order = np.argsort(-radii, kind="stable")
            centres = centres[order][thinned(centres[order], radii[order])]
            encroaches, is_encroached = self._encroachment(centres)
            self._add(centres[~encroaches])
            self._split(is_encroached)
            self._mend_segments()
        raise ValueError("The mesh did not settle. Simplify `boundary`, or raise `cutoff`.")

    def _add(self, points: np.ndarray, sides: np.ndarray | int = -1) -> None:
        self.nodes = np.vstack([self.nodes, points])
        self._node_sides = np.r_[self._node_sides, np.broadcast_to(sides, len(points))]

    def _circles(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = self.nodes[self._segments.T]
        return (first + second) / 2, np.hypot(*(second - first).T) / 2

    def _encroachment(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which points are in a segment's circle, and which segments have one there."""
        (middles, radii), encroaches = self._circles(), np.zeros(len(points), bool)
        within = KDTree(points).query_ball_point(middles, radii * (1 + 1e-6))
        encroaches[[index for found in within for index in found]] = True
        return encroaches, np.array([bool(found) for found in within])

    def _mend_segments(self) -> None:
        while True:
            middles, radii = self._circles()
            if radii.min() < RESOLUTION * self._extent:
                raise TouchesItself(middles[radii.argmin()])
            third_nearest = KDTree(self.nodes).query(middles, 3)[0][:, 2]
            is_bad = (third_nearest < radii * (1 + 1e-6)) | (2 * radii > self._sizes(middles))
            if not is_bad.any():
                return
            self._split(is_bad)

    def _split(self, is_chosen: np.ndarray) -> None:
        """Next to a corner, at a power of two from it, so that its two sides split alike."""
        pairs, sides = np.sort(self._segments[is_chosen]), self._segment_sides[is_chosen]
        first, second = self.nodes[pairs.T]
        lengths = np.hypot(*(second - first).T)
        is_by_corner = (pairs < self._n_corners).sum(axis=1) == 1
        shares = np.where(is_by_corner, 2 ** np.floor(np.log2(lengths / 1.5)) / lengths, 0.5)
        new = len(self.nodes) + np.arange(len(pairs))
        self._add(first + shares[:, None] * (second - first), sides)
        halves = np.c_[pairs[:, 0], new], np.c_[new, pairs[:, 1]]
        self._segments = np.vstack([self._segments[~is_chosen], *halves])
        self._segment_sides = np.r_[self._segment_sides[~is_chosen], sides, sides]

    def _triangles(self) -> np.ndarray:
        # Far corners keep the outline off the hull, where nodes in a row would give flat triangles.
        far = self.nodes[0] + 2 * self._extent * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        found = Delaunay(np.vstack([self.nodes, far])).simplices
        found = found[found.max(axis=1) < len(self.nodes)]
        return found[contains(self._rings, self.nodes[found].mean(axis=1))]

    def _bad_circles(self, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The circumcircles of the triangles that are too thin or too large."""
        corners = self.nodes[triangles] @ [1, 1j]
        a, b = (corners[:, 1:] - corners[:, :1]).T
        offsets = a * b * np.conj(a - b) / (2j * (np.conj(a) * b).imag)
        lengths, radii = abs(corners - np.roll(corners, -1, axis=1)), abs(offsets)
        is_thin = lengths.min(axis=1) < 2 * radii * np.sin(LEAST_ANGLE)
        shortest = (lengths[is_thin].argmin(axis=1)[:, None] + [0, 1]) % 3
        is_thin[is_thin] = ~self._spans_corner(np.take_along_axis(triangles[is_thin], shortest, 1))
        is_bad = is_thin | (lengths.max(axis=1) > self._sizes(self.nodes)[triangles].min(axis=1))
        centres = (corners[:, 0] + offsets)[is_bad]
        return np.c_[centres.real, centres.imag], radii[is_bad]

    def _spans_corner(self, edges: np.ndarray) -> np.ndarray:
        """Whether an edge's ends are on the two sides of a sharp corner, equally far from it."""
        sides = self._node_sides[edges]
        one, other = self._sides[sides.T]
        corner = np.where(one[:, 1] == other[:, 0], one[:, 1], one[:, 0])
        meet = (sides >= 0).all(axis=1) & (other == corner[:, None]).any(axis=1)
        a, b = (self.nodes[edges.T] - self.nodes[corner]) @ [1, 1j]
        is_sharp = abs(np.angle(np.conj(a) * b)) < SHARP
        return meet & (sides[:, 0] != sides[:, 1]) & is_sharp & np.isclose(abs(a), abs(b), atol=0)


class TouchesItself(ValueError):
    """The outline cannot be followed at this place."""

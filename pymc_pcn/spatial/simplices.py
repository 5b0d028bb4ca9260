"""Linear finite elements on intervals or triangles: the `cells` list each one's nodes."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

TOLERANCE = 1e-6  # of a cell's size: a point that far outside it is on its edge
MOST_PAIRS = 2**20  # of points and cells that are compared at one time


class Simplices:
    def __init__(self, nodes: np.ndarray, cells: np.ndarray) -> None:
        self.nodes, self.cells = nodes, cells
        self._edges = nodes[cells[:, 1:]] - nodes[cells[:, :1]]
        self.volumes = abs(np.linalg.det(self._edges)) / math.factorial(nodes.shape[1])

    def __reduce__(self) -> tuple:
        return Simplices, (self.nodes, self.cells)

    @property
    def is_flat(self) -> np.ndarray:
        return self.volumes <= 1e-12 * abs(self._edges).max(axis=(1, 2)) ** self.nodes.shape[1]

    @cached_property
    def _gradients(self) -> np.ndarray:
        """Of each node's hat function in each cell."""
        others = np.linalg.inv(self._edges).swapaxes(1, 2)
        return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)

    def stiffness(self) -> sparse.csr_array:
        return self._assembled(self._gradients @ self._gradients.swapaxes(1, 2))

    def mass(self) -> sparse.csr_array:
        k = self.cells.shape[1]
        return self._assembled((1 + np.eye(k)) / (k * (k + 1)))

    def _assembled(self, local: np.ndarray) -> sparse.csr_array:
        rows, columns = np.broadcast_arrays(self.cells[:, :, None], self.cells[:, None, :])
        entries = (self.volumes[:, None, None] * local).ravel(), (rows.ravel(), columns.ravel())
        matrix = sparse.csr_array(entries, (len(self.nodes),) * 2)
        return sparse.csr_array((matrix + matrix.T) / 2)

    def barycentric(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The hat functions of these cells' nodes, at these points."""
        offsets = points - self.nodes[self.cells[cells, 0]]
        found = np.einsum("...kd,...d->...k", self._gradients[cells], offsets)
        found[..., 0] += 1
        return found

    @cached_property
    def _centres(self) -> tuple[KDTree, float]:
        """With the farthest that a cell reaches from its centre."""
        corners = self.nodes[self.cells]
        centres = corners.mean(axis=1)
        return KDTree(centres), 1.01 * np.linalg.norm(corners - centres[:, None], axis=2).max()

    def containing(self, points: np.ndarray) -> np.ndarray:
        """A cell for each point, or -1. More of the nearest are tried while any is in reach."""
        tree, reach = self._centres
        found, pending, count = np.full(len(points), -1), np.arange(len(points)), 4
        while pending.size:
            count, left = min(4 * count, tree.n), []
            for own in np.array_split(pending, 1 + pending.size * count // MOST_PAIRS):
                distances, cells = tree.query(points[own], np.arange(1, count + 1))
                depths = self.barycentric(cells, points[own, None]).min(axis=2)
                is_found = depths.max(axis=1) >= -TOLERANCE
                found[own[is_found]] = cells[is_found, depths[is_found].argmax(axis=1)]
                left.append(own[~is_found & (distances[:, -1] <= reach) & (count < tree.n)])
            pending = np.concatenate(left)
        return found

"""A mesh of a region of the plane, or of a line."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_pcn.inputs import checks
from pymc_pcn.inputs.axes import as_axes
from pymc_pcn.inputs.points import as_coordinates, column_names, rows_of
from pymc_pcn.spatial import layout
from pymc_pcn.spatial.polygons import as_rings, as_shape, shapely_for
from pymc_pcn.spatial.refinement import TouchesItself
from pymc_pcn.spatial.simplices import Simplices

MARGIN = 0.2  # of the data's extent, by default


class Mesh:
    """Triangles, or intervals of a line, on each of which a field is linear.

    `Mesh.around` makes one from data. This takes one from another program.

    Parameters
    ----------
    nodes
        Coordinates, of shape ``(n, 2)``, or ``(n,)`` on a line.
    triangles
        For each triangle, its three nodes, counted from 0. Leave it out for a line.

    Attributes
    ----------
    nodes, triangles
        As given. On a line, `nodes` has one column and `triangles` is None.
    dim
        1 or 2.
    columns
        The coordinates' names, if they came in a frame. They pick the columns of later frames.
    """

    def __init__(self, nodes: ArrayLike, triangles: ArrayLike | None = None) -> None:
        self.columns = column_names(nodes)
        self.nodes = as_coordinates(nodes, "nodes")
        self.dim = self.nodes.shape[1]
        if self.dim != (1 if triangles is None else 2) or len(self.nodes) <= self.dim:
            raise ValueError(
                f"`nodes` has shape {self.nodes.shape}. Give two or more numbers for a line, or "
                "two columns and `triangles` for a plane. Mesh.around makes triangles from points."
            )
        self.triangles = None if triangles is None else as_triangles(triangles, len(self.nodes))
        order = np.argsort(self.nodes[:, 0])
        cells = np.c_[order[:-1], order[1:]] if self.triangles is None else self.triangles
        self._simplices = Simplices(self.nodes, cells)
        if (is_flat := self._simplices.is_flat).any():
            raise ValueError(
                f"The nodes {cells[is_flat][0].tolist()} are joined, but coincide or enclose no "
                "area. Remove repeated nodes, or use Mesh.around, which merges them."
            )
        if (is_unused := np.bincount(cells.ravel(), minlength=len(self.nodes)) == 0).any():
            raise ValueError(
                f"No triangle uses {rows_of(is_unused)} of `nodes`. Remove those nodes, and check "
                "that `triangles` counts from 0."
            )

    @classmethod
    def around(
        cls,
        points: ArrayLike,
        *,
        max_edge: float,
        cutoff: float | None = None,
        margin: float | None = None,
        boundary: Any = None,
    ) -> Self:
        """Mesh the region of some points, with no angle under 20° but at a boundary's own corners.

        All lengths are in the units of `points`, and the two axes count alike.

        Parameters
        ----------
        points
            An array, a frame or GeoPandas points: two columns, or one for a line. Include the
            places at which you will predict, if they lie beyond the data.
        max_edge
            The longest edge among the points. Keep it under a third of the range, ``2 * ls``.
        cutoff
            Points closer than this share a node. By default, half of `max_edge`.
        margin
            The width of a band of larger triangles around the region, which keeps the edge's
            effect on the variance away from it. Make it about one range. By default a fifth of the
            points' extent, or none if there is a `boundary`.
        boundary
            The region, in place of the points' convex hull: a Shapely or GeoPandas polygon, an
            array of corners, or a list of such arrays for an outline and its holes.
        """
        given, unit = as_coordinates(points, "points"), checks.positive_number(max_edge, "max_edge")
        if given.shape[1] > 2 or (given.shape[1] == 1 and boundary is not None):
            raise ValueError(
                f"`points` has {given.shape[1]} column(s). Give two for a plane, as "
                "table[['x', 'y']], or one and no `boundary` for a line."
            )
        origin, extent = given.mean(axis=0), np.linalg.norm(np.ptp(given, axis=0))
        usual = max(MARGIN * extent, 2 * unit) if boundary is None else 0.0
        lengths = _length(cutoff, "cutoff", unit / 2), _length(margin, "margin", usual)
        scaled = (given - origin) / unit, lengths[0] / unit, lengths[1] / unit
        rings = None if boundary is None else as_rings(boundary, "boundary")
        try:
            nodes, triangles = (
                (layout.on_line(*scaled), None)
                if given.shape[1] == 1
                else layout.on_plane(*scaled, rings and [(x - origin) / unit for x in rings])
            )
        except layout.TooManyNodes as error:
            raise ValueError(
                f"`max_edge` = {unit:g} would make about {error.args[0]:,.0f} nodes, and the limit "
                f"is {layout.MOST_NODES:,}. The points span {extent:.3g}. Give `max_edge` in their "
                f"units, such as {extent / 50:.2g}."
            ) from None
        except TouchesItself as error:
            raise ValueError(
                f"The outline crosses or touches itself near {origin + unit * error.args[0]}. Give "
                "the corners of `boundary` in order, and part or simplify its rings there."
            ) from None
        mesh = cls(origin + unit * nodes, triangles)
        mesh.columns = column_names(points)
        if rings and (is_outside := mesh._simplices.containing(given) < 0).any():
            raise ValueError(
                f"`points` lies outside `boundary` in {rows_of(is_outside)}. Check that the two "
                "have the same units, widen `boundary`, or add a `margin`."
            )
        return mesh

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """The matrix of ``∫ ∇u·∇v``."""
        return self._simplices.stiffness()

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The matrix of ``∫ u v``."""
        return self._simplices.mass()

    def projector(self, points: ArrayLike) -> sparse.csr_array:
        """The sparse matrix from a field's values at the nodes to those at `points`."""
        corners, shares = corners_at(self, points)
        starts = corners.shape[1] * np.arange(len(corners) + 1)
        shape = len(corners), len(self.nodes)
        return sparse.csr_array((shares.ravel(), corners.ravel(), starts), shape).sorted_indices()

    def weights(self, region: Any = None) -> np.ndarray:
        """One for each node, such that ``weights @ values`` is the integral of a field.

        That is over the whole mesh, margin included, or over `region`: a polygon in any form that
        `boundary` takes, which needs Shapely, or the two ends of an interval on a line.
        """
        if region is None:
            return self.mass.sum(axis=1)
        cells, sizes, centres, whole = self._cut(region)
        if sizes.sum() < whole * (1 - 1e-6):
            raise ValueError(
                f"The mesh covers only {sizes.sum() / whole:.1%} of `region`. Check their units, "
                "or make the mesh with this region as its `boundary`."
            )
        shares = sizes[:, None] * self._simplices.barycentric(cells, centres)
        return np.bincount(self._simplices.cells[cells].ravel(), shares.ravel(), len(self.nodes))

    def _cut(self, region: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The cells that meet the region, the size and centre of each piece, and its own size."""
        corners = self.nodes[self._simplices.cells]
        if self.dim == 1:
            ends = checks.finite_array(region, "region")
            if ends.shape != (2,) or ends[0] >= ends[1]:
                raise ValueError("On a line, `region` must be (low, high), with low below high.")
            pieces = corners.clip(*ends)
            return np.arange(len(pieces)), np.ptp(pieces, (1, 2)), pieces.mean(1), np.ptp(ends)
        shape = as_shape(as_rings(region, "region"), "A `region`")
        shapely = shapely_for("A `region`")
        shapely.prepare(shape)
        pieces = shapely.polygons(corners)
        is_cut = shapely.intersects(shape, pieces)
        cells = np.flatnonzero(is_cut)
        is_cut &= ~shapely.contains(shape, pieces)
        pieces[is_cut] = shapely.intersection(pieces[is_cut], shape)
        cells = cells[shapely.area(pieces[cells]) > 0]
        centres = shapely.get_coordinates(shapely.centroid(pieces[cells]))
        return cells, shapely.area(pieces[cells]), centres, shape.area

    def plot(self, ax: Any = None) -> Any:
        """Draw the mesh, and return the Matplotlib axes."""
        (ax,) = as_axes(ax, 1, (5.6, 4.8 if self.dim == 2 else 1.4))
        if self.triangles is None:
            ax.plot(self.nodes[:, 0], 0 * self.nodes[:, 0], "|-", color="0.4", lw=0.6)
            ax.set_yticks([])
        else:
            ax.triplot(*self.nodes.T, self.triangles, color="0.4", lw=0.4)
            ax.set_aspect("equal")
        ax.set(**dict(zip(("xlabel", "ylabel"), self.columns or (), strict=False)))
        ax.set_title(f"{len(self.nodes):,} nodes")
        return ax

    def __repr__(self) -> str:
        return f"Mesh({len(self.nodes):,} nodes, dim={self.dim})"


def corners_at(mesh: Mesh, points: Any, name: str = "points") -> tuple[np.ndarray, np.ndarray]:
    """For each point, the nodes of its cell and their shares in its value."""
    given, simplices = as_coordinates(points, name, mesh.columns), mesh._simplices
    if given.shape[1] != mesh.dim:
        raise ValueError(
            f"`{name}` has {given.shape[1]} column(s), but the mesh has {mesh.dim}. Give one row "
            "for each point, with its coordinates alone."
        )
    cells = simplices.containing(given)
    if (cells < 0).any():
        raise ValueError(
            f"`{name}` lies outside the mesh in {rows_of(cells < 0)}, first at "
            f"{given[cells < 0][0].tolist()}. Check the units and the order of the columns, or "
            "include these points in Mesh.around and fit again."
        )
    shares = simplices.barycentric(cells, given).clip(0)
    return simplices.cells[cells], shares / shares.sum(axis=1, keepdims=True)


def as_triangles(triangles: ArrayLike, n_nodes: int) -> np.ndarray:
    cells = np.array(triangles)
    is_table = cells.shape[1:] == (3,) and cells.size and cells.dtype.kind in "iu"
    if not (is_table and cells.min() >= 0 and cells.max() < n_nodes):
        raise ValueError(
            f"`triangles` must hold integers from 0 to {n_nodes - 1} in shape (n_triangles, 3), "
            f"and has shape {cells.shape}. For a scikit-fem mesh, pass mesh.t.T."
        )
    return cells.astype(np.int64)


def _length(value: Any, name: str, default: float) -> float:
    if value is None:
        return default
    return 0.0 if np.array_equal(value, 0) else checks.positive_number(value, name)

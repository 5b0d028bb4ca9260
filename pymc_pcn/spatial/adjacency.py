"""Which areas are neighbours, from the forms in which people hold that."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_pcn.inputs.labels import Labels, node_labels
from pymc_pcn.inputs.points import rows_of
from pymc_pcn.spatial.graph_files import read_neighbours
from pymc_pcn.spatial.matrices import as_adjacency
from pymc_pcn.spatial.polygons import shapely_for

GAP = 1e-9  # of the map's extent: polygons that close are apart only by rounding
_MAP_FILES = (".shp", ".shx", ".dbf", ".gpkg", ".geojson", ".json", ".zip")


class Adjacency(sparse.csr_matrix):
    """A SciPy matrix with the areas' `labels`. It is not a sparse array, which pm.CAR refuses."""

    labels: Labels = None


def adjacency(source: Any, *, areas: Any = None) -> Adjacency:
    """The symmetric sparse matrix `W` of neighbours, for `Besag`, `BYM2` and ``pm.CAR``.

    Its ``labels`` name the areas in the order of its rows. `Besag` and `BYM2` match them to the
    coordinates of their `dims`.

    Parameters
    ----------
    source
        One of these:

        - Polygons, from GeoPandas or Shapely. Those that share a point are neighbours.
        - libpysal weights, a NetworkX graph, or a dict of each area's neighbours.
        - An array or frame of edges, with two columns. One direction is enough.
        - The path of a ``.gal`` file, or of an INLA graph file.
        - A square matrix, whose weights are kept. All the other sources give ones.
    areas
        For edges, every area's label in order. Give it if an area may have no neighbour. By
        default, small numbers count from 0 or 1, and other labels are sorted.
    """
    if isinstance(source, str | os.PathLike):
        if Path(source).suffix.lower() in _MAP_FILES:
            raise ValueError(f"{source} is a map. Pass geopandas.read_file({str(source)!r}).")
        source = read_neighbours(Path(source))
    if isinstance(source, Mapping):
        found = _from_lists(source)
    elif not isinstance(source, pd.DataFrame | pd.Series) and hasattr(source, "neighbors"):
        order = getattr(source, "id_order", None) or getattr(source, "unique_ids", source)
        lists = source.adj if callable(source.neighbors) else source.neighbors
        found = _from_lists({area: lists[area] for area in order})
    elif sparse.issparse(source) or _is_square(source):
        found = _labelled(as_adjacency(source), node_labels(source))
    elif (shapes := _shapes(source)) is not None:
        found = _from_polygons(shapes, source.index if hasattr(source, "iloc") else None)
    else:
        return _from_edges(source, areas)
    if areas is not None:
        raise ValueError("`areas` is for a list of edges. This source names its own areas.")
    return found


def _labelled(matrix: Any, labels: Labels) -> Adjacency:
    found = Adjacency(matrix, dtype=float)
    found.labels = labels
    return found


def _joining(pairs: np.ndarray, n: int, labels: Labels) -> Adjacency:
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    links = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (n, n))
    return _labelled((links + links.T) > 0, labels)


def _is_square(source: Any) -> bool:
    """Two rows of two are a pair of edges, unless they are the matrix of two neighbours."""
    table = np.asarray(source, dtype=object)
    is_square = table.ndim == 2 and table.shape[0] == table.shape[1]
    if is_square and len(table) > 2:
        return _shapes(source) is None
    return is_square and not np.diagonal(table).any() and table[0, -1] == table[-1, 0]


def _shapes(source: Any) -> np.ndarray | None:
    shapes = getattr(source, "geoms", getattr(source, "geometry", source))
    shapes = np.asarray(list(shapes) if np.iterable(shapes) else shapes, dtype=object)
    return shapes if shapes.ndim == 1 and any(hasattr(x, "geom_type") for x in shapes) else None


def _from_polygons(shapes: np.ndarray, labels: Labels) -> Adjacency:
    shapely = shapely_for("A map of polygons")
    if (is_bad := ~(shapely.area(shapes) > 0)).any():
        raise ValueError(
            f"`source` has no polygon in {rows_of(is_bad)}. Drop rows whose geometry is missing, "
            "empty, a point or a line."
        )
    gap = GAP * np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max()
    pairs = shapely.STRtree(shapes).query(shapes, "dwithin", distance=gap)
    return _joining(pairs.T, len(shapes), labels)


def _from_lists(neighbours: Mapping) -> Adjacency:
    if not neighbours:
        raise ValueError("`source` has no areas. Give a graph with at least one.")
    places = {area: place for place, area in enumerate(neighbours)}
    pairs = {(area, other) for area, others in neighbours.items() for other in others}
    for area, others in neighbours.items():
        for other in others:
            if (other, area) not in pairs:
                fault = "does not list it" if other in places else "is not among the areas"
                raise ValueError(
                    f"Area {area!r} lists {other!r}, which {fault}. Neighbours must list each "
                    "other: use weights.symmetrize() or graph.to_undirected()."
                )
    numbers = np.array([(places[area], places[other]) for area, other in pairs], int)
    return _joining(numbers.reshape(-1, 2), len(places), pd.Index(places, tupleize_cols=False))


def _from_edges(source: Any, areas: Any) -> Adjacency:
    table = np.asarray(source, dtype=object)
    if table.shape[1:] != (2,) or not (table.size or areas is not None):
        raise TypeError(
            f"`source` is a {type(source).__name__} of shape {table.shape}. Give polygons, "
            "libpysal weights, a NetworkX graph, edges in two columns, or a graph file's path."
        )
    if (is_missing := pd.isna(table).any(axis=1)).any():
        raise ValueError(f"The edges lack an area in {rows_of(is_missing)}. Drop those rows.")
    ends = pd.Index(table.ravel()).infer_objects()
    if ends.dtype.kind == "f" and (ends % 1 == 0).all():
        ends = ends.astype(int)
    labels = _areas_among(ends) if areas is None else pd.Index(areas)
    if not labels.is_unique:
        raise ValueError(f"`areas` repeats {labels[labels.duplicated()][0]!r}. List each once.")
    pairs = labels.get_indexer(ends).reshape(-1, 2)
    if (pairs < 0).any():
        raise ValueError(
            f"The edges name {table[pairs < 0][0]!r}, which is not in `areas`, in "
            f"{rows_of((pairs < 0).any(axis=1))}. Check that both count from the same number."
        )
    return _joining(pairs, len(labels), labels)


def _areas_among(ends: pd.Index) -> pd.Index:
    """Numbers that mostly fill a range from 0 or 1 are places in it, and the gaps are islands."""
    labels = pd.Index(pd.factorize(ends, sort=True)[1])
    if labels.dtype.kind in "iu" and labels[0] >= 0 and labels[-1] <= 2 * len(labels):
        return pd.Index(np.arange(min(labels[0], 1), labels[-1] + 1))
    return labels

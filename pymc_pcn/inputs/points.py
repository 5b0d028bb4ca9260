"""Coordinates as people hold them: an array, a frame, or a column of geometries."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_pcn.inputs import checks


def column_names(points: Any) -> tuple | None:
    is_table = isinstance(points, pd.DataFrame) and not hasattr(points, "get_coordinates")
    return tuple(points.columns) if is_table else None


def with_columns(points: Any, columns: Sequence | None) -> Any:
    """Those `columns` of a frame that has them all, in their order. Anything else is unchanged."""
    is_found = columns and set(columns) <= set(column_names(points) or ())
    return points[list(columns or ())] if is_found else points


def as_coordinates(points: Any, name: str, columns: Sequence | None = None) -> np.ndarray:
    """A finite matrix with a row for each point."""
    if hasattr(points, "get_coordinates"):
        if set(points.geom_type) != {"Point"} or points.is_empty.any():
            raise TypeError(
                f"`{name}` must hold one point in each row. For polygons, pass their .centroid."
            )
        points = points.get_coordinates()
    array = checks.finite_array(with_columns(points, columns), name)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            f"`{name}` must have a row for each point and a column for each coordinate, but has "
            f"shape {array.shape}."
        )
    return array.reshape(len(array), -1)


def rows_of(is_named: np.ndarray) -> str:
    """For a message."""
    rows = np.flatnonzero(is_named)
    rest = f" and {rows.size - 10:,} more" * (rows.size > 10)
    return f"row{'s' * (rows.size > 1)} {', '.join(map(str, rows[:10]))}{rest}"

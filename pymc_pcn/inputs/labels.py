"""Match the axes of pandas and xarray objects by their labels."""

import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Labels: TypeAlias = pd.Index | None  # of one axis


def axis_labels(values: Any) -> list[Labels]:
    """For each axis of a Series, DataFrame or DataArray. Anything else gives an empty list."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return list(values.axes)
    if hasattr(values, "indexes"):
        return [values.indexes.get(dim) for dim in values.dims]
    return []


def node_labels(matrix: Any) -> Labels:
    """Of a square matrix: its rows', or its columns' if the rows are only numbered."""
    if not isinstance(matrix, pd.DataFrame):
        return getattr(matrix, "labels", None)
    is_headed = is_default(matrix.index) and set(matrix.columns) != set(matrix.index)
    return matrix.columns if is_headed else matrix.index


def common_labels(matrices: Sequence[Any]) -> Labels:
    """Those that several matrices are brought to: the first, unless they are only a default."""
    found = [labels for labels in map(node_labels, matrices) if labels is not None]
    return min(found, key=is_default, default=None)


def is_default(labels: pd.Index) -> bool:
    """Whether they are what pandas gives to an axis that has no labels."""
    is_range = isinstance(labels, pd.RangeIndex) and (labels.start, labels.step) == (0, 1)
    return is_range and labels.name is None


def matching_order(
    labels: Labels, wanted: Labels, name: str, may_be_shuffled: bool = False
) -> np.ndarray | None:
    """The position in `labels` of each of `wanted`, or None to leave the axis as it is.

    Row numbers are not labels. If the rows `may_be_shuffled`, as by sorting a table, neither are
    row numbers in another order.
    """
    if labels is None or wanted is None or len(labels) != len(wanted):
        return None
    codes = pd.factorize(np.r_[_objects(labels), _objects(wanted)], use_na_sentinel=False)[0]
    have, want = np.split(codes, 2)
    if np.array_equal(have, want):
        return None
    if set(have) != set(want):
        # Different numberings, as from 0 and from 1, overlap by chance. Names do not.
        if labels.inferred_type != "integer" and np.any(np.isin(have, want) & (have != want)):
            warnings.warn(
                f"`{name}` is taken by position, since it and the axis share only some labels. "
                f"They differ in {_start(labels.symmetric_difference(wanted, sort=False))}. "
                "Correct the labels, or pass its .to_numpy() if the order is right.",
                stacklevel=4,
            )
        return None
    is_shuffled = labels.name is None and set(labels) == set(range(len(labels)))
    if is_default(labels) or (may_be_shuffled and is_shuffled):
        warnings.warn(
            f"`{name}` is taken by position, since its labels look like pandas' row numbers, "
            f"but the axis has those numbers in the order {_start(wanted)}. If they are labels, "
            "name them, as with .rename_axis('id'). If not, pass its .to_numpy().",
            stacklevel=4,
        )
        return None
    if not (labels.is_unique and wanted.is_unique):
        raise ValueError(
            f"`{name}` repeats labels, so it cannot be matched to the axis, whose order is "
            f"{_start(wanted)}. Make them unique, or pass its .to_numpy() if the order is right."
        )
    return np.argsort(have)[want]


def _objects(labels: pd.Index) -> np.ndarray:
    return labels.to_numpy(dtype=object)


def _start(labels: pd.Index) -> str:
    return ", ".join(map(str, labels[:4])) + ", ..." * (len(labels) > 4)

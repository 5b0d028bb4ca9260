"""Check the name, mean and dimensions that a user gives a field."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pcn.inputs.checks import array_or_graph
from pymc_pcn.inputs.labels import Labels, axis_labels, matching_order
from pymc_pcn.symbolic.values import as_floatX, evaluate, shape_of


def coords_of(model: pm.Model, dims: Sequence[str | None] | None) -> list[Labels]:
    found = [model.coords.get(dim) for dim in dims or ()]
    return [None if values is None else pd.Index(values) for values in found]


def in_order(values: Any, name: str, *targets: Sequence[Labels]) -> Any:
    """Return checked `values`, whose last axes follow the first target that has their labels."""
    array, own = array_or_graph(values, name), axis_labels(values)
    for axis in range(-len(own), 0):
        if (labels := own[axis]) is None:
            continue
        options = [x for t in targets if len(t) >= -axis and (x := t[axis]) is not None]
        same = (option for option in options if set(option) == set(labels))
        wanted = next(same, options[0] if options else None)
        if (order := matching_order(labels, wanted, name, may_be_shuffled=True)) is not None:
            array = np.take(array, order, axis)
    return array


def as_mean(mean: Any, shape: tuple[int, ...], *targets: Sequence[Labels]) -> TensorVariable:
    """Return `mean` as a tensor, matched by label, checking that it broadcasts to `shape`."""
    if isinstance(mean, pm.gp.mean.Mean):
        raise TypeError("`mean` takes values, not a mean function. Pass mean=mean_function(X).")
    tensor = as_floatX(in_order(mean, "mean", *targets))
    found = shape_of(tensor)
    sizes = list(zip(found[::-1], shape[::-1], strict=False))[::-1]
    if len(found) > len(shape) or any(have not in (1, want) for have, want in sizes):
        raise ValueError(
            f"`mean` has shape {found}, which does not broadcast to the field's shape {shape}. "
            "Give a scalar or one value for each point."
        )
    # PyTensor broadcasts only the axes that it knows in advance to have length one.
    unit = [i for i, (have, want) in enumerate(sizes) if have == 1 < want]
    return pt.specify_broadcastable(tensor, *unit) if unit else tensor


def as_dims(
    model: pm.Model, name: str, dims: str | Sequence[str] | None, shape: tuple[int, ...]
) -> tuple[str, ...] | None:
    """Return `dims` as a tuple, checking it against the model's coordinates and `shape`."""
    if dims is None:
        return None
    names = (dims,) if isinstance(dims, str) else tuple(dims)
    if len(names) != len(shape):
        raise ValueError(f"{name!r} has shape {shape}, but dims={names}. Give one name an axis.")
    for dim, size in zip(names, shape, strict=True):
        if dim is None:
            continue
        if dim not in model.dim_lengths:
            raise ValueError(
                f"The model has no dimension {dim!r}. Declare it, as in "
                f"pm.Model(coords={{{dim!r}: range({size})}})."
            )
        length = int(evaluate(model.dim_lengths[dim]))
        if length != size:
            raise ValueError(
                f"Dimension {dim!r} has length {length}, but that axis of {name!r} has {size} "
                "points. Give one coordinate for each point."
            )
    return names


def require_unused(model: pm.Model, name: str) -> None:
    """Refuse a name that the model already has."""
    if model.name_for(name) in model.named_vars:
        raise ValueError(f"The model already has a variable {name!r}. Choose another name.")

"""Check the name, mean and dimensions that a user gives a field."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pcn.bases.checks import array_or_graph
from pymc_pcn.bases.symbolic import as_floatX, evaluate, shape_of


def as_mean(mean: Any, shape: tuple[int, ...]) -> TensorVariable:
    """Return `mean` as a tensor, checking that it broadcasts to `shape`."""
    if isinstance(mean, pm.gp.mean.Mean):
        raise TypeError("`mean` takes values, not a mean function. Pass mean=mean_function(X).")
    tensor = as_floatX(array_or_graph(mean, "mean"))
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

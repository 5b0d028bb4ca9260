"""Declare a Gaussian field in a PyMC model."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_pcn.bases.base import Basis
from pymc_pcn.bases.checks import array_or_graph
from pymc_pcn.bases.stale import marked
from pymc_pcn.bases.symbolic import as_floatX, evaluate, shape_of


def KLPrior(
    name: str,
    basis: Basis,
    *,
    mean: ArrayLike | TensorVariable = 0.0,
    dims: str | Sequence[str] | None = None,
) -> TensorVariable:
    """Add a Gaussian field, ``mean + B ξ`` with ``ξ ~ N(0, I)``, to the current model.

    The coefficients ``ξ`` are the free variable ``{name}_coeffs``. The result is an ordinary
    PyMC model, which NUTS and the predictive samplers accept too.

    Parameters
    ----------
    name
        Name of the field.
    basis
        The map ``B``, which fixes the covariance and the shape of the field.
    mean
        A scalar, an array that broadcasts to the field, or an expression of other variables.
    dims
        One name for each axis of the field.

    Returns
    -------
    TensorVariable
        The field, a ``pm.Deterministic``.

    Examples
    --------
    >>> with pm.Model():
    ...     f = KLPrior("f", DenseBasis(pm.gp.cov.ExpQuad(1, ls=0.2), X))
    ...     pm.Bernoulli("y", logit_p=f, observed=y)
    """
    model = pm.modelcontext(None)
    if not isinstance(basis, Basis):
        raise TypeError(
            f"`basis` must be a basis, not {type(basis).__name__}. Wrap a covariance function as "
            "DenseBasis(cov, X) or DNABasis(cov, shape), and a matrix as DenseBasis(matrix)."
        )
    # Check everything first, so that an error leaves no stray coefficients in the model.
    offset = as_mean(mean, basis.shape)
    names = as_dims(model, name, dims, basis.shape)
    require_unused(model, name)

    coeffs = pm.Normal(f"{name}_coeffs", 0.0, 1.0, shape=basis.n_modes)
    values = basis.expand(marked(coeffs, basis, model, name))
    field = pm.Deterministic(name, offset + values, dims=names)
    field.tag.basis = basis
    field.tag.coeffs = coeffs
    field.tag.mean = offset
    return field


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

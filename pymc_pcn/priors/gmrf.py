"""Declare a Gaussian Markov random field in a PyMC model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_pcn.gaussians.gmrf_rv import Pinned
from pymc_pcn.markov.family import Family
from pymc_pcn.markov.pencil import Pencil
from pymc_pcn.priors.declaration import as_dims, as_mean, coords_of, require_unused
from pymc_pcn.priors.precisions import NOT_DEFINITE, as_precision, labels_of, matched, parts_of
from pymc_pcn.symbolic.values import evaluate, is_constant

SINGULAR = 1e-13  # a squared pivot below this share of its diagonal entry is rounding


def GMRF(
    name: str,
    precision: Any,
    *,
    mean: ArrayLike | TensorVariable = 0.0,
    dims: str | Sequence[str] | None = None,
) -> TensorVariable:
    """Add a Gaussian field with a sparse precision to the current model.

    It is an ordinary free variable, with a normalised log-density, a gradient and prior draws, so
    NUTS and the predictive samplers accept it too. Constraints hold exactly, through a transform.

    Parameters
    ----------
    name
        Name of the field.
    precision
        A positive definite SciPy matrix; a list of ``(weight, matrix)`` pairs to add up, whose
        weights may be random; an `SPDE`, `Besag`, `RandomWalk`, `AR1`, `IID`, `Intrinsic` or
        `Vecchia`; or the ``kron(other)`` of one of those, for a field with two axes.
    mean
        A scalar, an array that broadcasts to the field, or an expression of other variables.
        Constraints apply to the field less its mean.
    dims
        One name for each axis of the field. A precision or a mean that has the same labels as
        their coordinates is put in the coordinates' order.

    Examples
    --------
    >>> with pm.Model():
    ...     u = GMRF("u", Besag(W, sigma=pm.HalfNormal("sigma")))
    ...     pm.Poisson("y", expected * pm.math.exp(pm.Normal("b") + u), observed=cases)
    """
    model = pm.modelcontext(None)
    precision = as_precision(precision)
    shape = parts_of(precision)[0].shape
    names = as_dims(model, name, dims, shape)
    coords = coords_of(model, names)
    precision = matched(precision, coords)
    lattice, (scale, weights) = parts_of(precision)
    offset = as_mean(mean, shape, coords, labels_of(precision))
    offset = pt.specify_shape(pt.broadcast_to(offset, shape), shape)
    require_unused(model, name)
    lattice.pencil.require_memory()
    for axis, own in zip(lattice.axes, lattice.split(weights), strict=True):
        _require_definite(axis.pencil, own, name)
    transform = None if lattice.null.is_trivial else Pinned(lattice)
    field = lattice.variable(offset, scale, weights)
    return model.register_rv(field, name, dims=names, default_transform=transform)


def _require_definite(pencil: Family, weights: TensorVariable, name: str) -> None:
    """With random weights, only a step can tell."""
    if not is_constant(weights) or type(pencil) is not Pencil:
        return
    values = evaluate(weights)
    diagonal = values @ [matrix.diagonal() for matrix in pencil.matrices]
    try:
        is_definite = bool(np.all(pencil.factor(values).pivots ** 2 > SINGULAR * diagonal))
    except np.linalg.LinAlgError:
        is_definite = False
    if not is_definite:
        raise ValueError(f"The precision of {name!r} {NOT_DEFINITE}")

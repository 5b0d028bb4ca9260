"""Declare a Gaussian field in a PyMC model."""

from collections.abc import Sequence

import pymc as pm
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_pcn.bases.base import Basis
from pymc_pcn.bases.stale import marked
from pymc_pcn.compat.names import SUFFIX
from pymc_pcn.priors.declaration import as_dims, as_mean, coords_of, require_unused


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
        One name for each axis of the field. A labelled `mean` is matched to their coordinates.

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
    names = as_dims(model, name, dims, basis.shape)
    offset = as_mean(mean, basis.shape, coords_of(model, names))
    require_unused(model, name)

    coeffs = pm.Normal(name + SUFFIX, 0.0, 1.0, shape=basis.n_modes)
    values = basis.expand(marked(coeffs, basis, model, name))
    field = pm.Deterministic(name, offset + values, dims=names)
    field.tag.basis = basis
    field.tag.coeffs = coeffs
    field.tag.mean = offset
    return field

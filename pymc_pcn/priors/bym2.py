"""The BYM2 effect of a disease map."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pcn.inputs import checks
from pymc_pcn.priors.declaration import as_dims, require_unused
from pymc_pcn.priors.gmrf import GMRF
from pymc_pcn.priors.precisions import Besag, Scalar, parts_of
from pymc_pcn.symbolic.values import as_floatX, is_constant


def BYM2(
    name: str, W: Any, sigma: Scalar, rho: Scalar, *, dims: str | Sequence[str] | None = None
) -> TensorVariable:
    """Add each area's effect, ``sigma (sqrt(rho) u + sqrt(1 - rho) v)``, to the current model.

    That is the model of Riebler et al. (2016). The `Besag` field u is stored as
    ``{name}_structured``, and the standard normal v as ``{name}_independent``. Each connected part
    of the map is scaled by itself, and an island's effect is normal with deviation `sigma`.

    Parameters
    ----------
    name
        Name of the whole effect.
    W
        The adjacency matrix, as `adjacency` gives it. Its labels are matched to `dims`.
    sigma
        The typical standard deviation of the effect. It may be a random variable.
    rho
        The share of the variance that is spatial, from 0 to 1. It may be a random variable.
    dims
        The name of the areas' axis.
    """
    model, precision = pm.modelcontext(None), Besag(W, 1.0)
    shape, share = parts_of(precision)[0].shape, checks.array_or_graph(rho, "rho")
    if share.ndim or (is_constant(share) and not 0 <= share <= 1):
        raise ValueError("`rho` must be one number from 0 to 1, or a prior there, such as pm.Beta.")
    names, scale = as_dims(model, name, dims, shape), checks.positive_scalar(sigma, "sigma")
    for own in (name, f"{name}_structured", f"{name}_independent"):
        require_unused(model, own)
    structured = GMRF(f"{name}_structured", precision, dims=names)
    independent = pm.Normal(f"{name}_independent", shape=shape, dims=names)
    effect = scale * pt.sqrt(share) * structured + scale * pt.sqrt(1 - share) * independent
    return pm.Deterministic(name, as_floatX(effect), dims=names)

"""Draws of a vector, mapped so that each element is standard normal under the model's prior."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import ancestors, graph_replace
from pytensor.tensor import TensorVariable
from scipy.special import ndtri_exp

from pymc_pcn.symbolic.interpret import interpreted


def normal_scores(
    draws: xr.DataArray, count: int, posterior: xr.Dataset, model: Any
) -> xr.DataArray | None:
    """Of the first `count` elements; `None` if there is no model in which the vector is free.

    Each draw is mapped by its prior given the same draw of the other variables. So a centred
    vector's scores are the draws of its non-centred twin.
    """
    name, size = str(draws.name), draws.shape[2]
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    elif name not in getattr(model, "named_vars", ()):
        raise ValueError(f"`model` has no variable {name!r}. Pass the model that was sampled.")
    if model is None or (rv := model.named_vars.get(name)) not in model.free_RVs:
        return None
    if rv.ndim != 1 or rv.type.shape[0] not in (None, size):
        raise ValueError(
            f"{name!r} has shape {rv.type.shape} in the model, but {size} elements in the result. "
            "Pass the model that was sampled, with the whole vector, and shorten it by `max_modes`."
        )
    above = set(ancestors(rv.owner.inputs, blockers=model.basic_RVs))
    parents = {other: other.type(other.name) for other in model.free_RVs if other in above}
    if missing := [other.name for other in parents if other.name not in posterior]:
        raise ValueError(
            f"The prior of {name!r} depends on {missing}, which the posterior lacks. Keep them in "
            "pm.sample's `var_names`."
        )
    data = {other: model.rvs_to_values[other] for other in model.observed_RVs if other in above}
    prior = graph_replace(rv, parents | data, strict=False)

    value, shown = pt.vector(name, dtype=rv.dtype), draws[..., :count]
    if (moments := _normal_moments(prior)) is not None:
        mean, sd = (pt.broadcast_to(part, (size,))[:count] for part in moments)
        output, source = (value - mean) / sd, shown
    else:
        output, source = _log_cdf(prior, value, name)[:count], draws
    function = interpreted([value, *parents.values()], [output])
    stored = [(source, rv), *((posterior[other.name], other) for other in parents)]
    arrays = [np.asarray(part.transpose("chain", "draw", ...), v.dtype) for part, v in stored]
    scores = np.empty(shown.shape)
    with np.errstate(all="ignore"):
        for index in np.ndindex(shown.shape[:2]):
            [scores[index]] = function(*(array[index] for array in arrays))
    scores = ndtri_exp(scores) if moments is None else scores
    if (bad := np.flatnonzero(~np.isfinite(scores).all(axis=(0, 1)))).size:
        raise ValueError(
            f"Element {bad[0]} of {name!r} has draws that its prior all but rules out, as when "
            "its scale is zero. Pass the model that was sampled, or show fewer with `max_modes`."
        )
    return shown.copy(data=scores)


def _normal_moments(prior: TensorVariable) -> tuple[TensorVariable, TensorVariable] | None:
    op = prior.owner.op
    if not isinstance(op, pm.Normal | pm.MvNormal):
        return None
    mean, spread = op.dist_params(prior.owner)
    return mean, spread if isinstance(op, pm.Normal) else pt.sqrt(pt.diagonal(spread))


def _log_cdf(prior: TensorVariable, value: TensorVariable, name: str) -> TensorVariable:
    refusal = ValueError(
        f"The prior of {name!r} is neither normal nor continuous with a distribution function for "
        "each element, so its draws cannot be whitened. Compare them with those of "
        "pm.sample_prior_predictive, as with plot_field(..., group='prior')."
    )
    op = prior.owner.op
    is_improper = isinstance(op, pm.Flat | pm.HalfFlat)  # PyMC gives them a constant one
    if is_improper or not prior.dtype.startswith("float") or getattr(op, "ndim_supp", 1) != 0:
        raise refusal
    try:
        return pm.logcdf(prior, value)
    except NotImplementedError as error:
        raise refusal from error

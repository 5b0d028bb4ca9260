"""Predict a field at new inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_pcn.bases.dense import DenseBasis
from pymc_pcn.bases.stale import marked
from pymc_pcn.gaussians.gmrf_rv import GMRFRV
from pymc_pcn.inputs.checks import as_points
from pymc_pcn.inputs.labels import axis_labels, matching_order
from pymc_pcn.inputs.points import with_columns
from pymc_pcn.markov.nearest_neighbours import Neighbourhoods
from pymc_pcn.priors.declaration import as_dims, as_mean, coords_of, in_order, require_unused
from pymc_pcn.priors.interpolation import at_points
from pymc_pcn.priors.prediction import Prediction
from pymc_pcn.symbolic.values import shape_of


def conditional(
    name: str,
    field: TensorVariable,
    Xnew: Any = None,
    *,
    times: ArrayLike | None = None,
    joint: bool = True,
    mean: ArrayLike | TensorVariable | None = None,
    dims: str | Sequence[str] | None = None,
) -> TensorVariable:
    """Add a field's values at new places or times, for ``pm.sample_posterior_predictive``.

    Call it after sampling. A mesh field is interpolated, and a grid basis sums its Fourier series.
    For a `DenseBasis`, a `Vecchia` field and new times, the values are a draw from the Gaussian
    conditional, whose own randomness is the new variable ``{name}_noise``.

    Parameters
    ----------
    name
        Name of the new variable.
    field
        What `KLPrior` or `GMRF` returned. A product keeps any axis that is not named here.
    Xnew
        New coordinates, of shape ``(n_new, input_dim)`` or ``(n_new,)``. They may be ``pm.Data``,
        except for `Vecchia`. For any `GMRF`, it may be a sparse matrix that interpolates the nodes.
    times
        Places on the axis of an `AR1`, `RandomWalk` or `IID`, in the units of its own times: those
        are 0, 1, 2 and so on if it was given a count. They may be past the fitted ones.
    joint
        If False, each new point is drawn by itself, at a cost linear in their number. Each then
        has the right law, but sums of them do not. Mesh fields and forecasts are always joint.
    mean
        The new values' prior mean. It is required if the field's mean varies and is not on a mesh.
    dims
        A name for each axis. A labelled `Xnew` or `mean` is matched to their coordinates.

    Returns
    -------
    TensorVariable
        A ``pm.Deterministic``.

    Examples
    --------
    >>> with model:
    ...     conditional("f_new", f, Xnew)
    ...     predictions = pm.sample_posterior_predictive(idata, var_names=["f_new"])
    """
    model = pm.modelcontext(None)
    _require_own(model, mean, "mean")
    _require_own(model, Xnew, "Xnew")
    if Xnew is None and times is None:
        raise TypeError("Say where to predict: give `Xnew`, `times`, or both.")
    if isinstance(getattr(getattr(field, "owner", None), "op", None), GMRFRV):
        return _of_gmrf(model, name, field, Xnew, times, joint, mean, dims)
    if not hasattr(getattr(field, "tag", None), "basis"):
        raise TypeError(
            "`field` must be a GMRF or the variable that KLPrior returned, not its name, its "
            "coefficients or an expression of it. For pm.gp.Latent or HSGP use their own "
            "gp.conditional."
        )
    if times is not None:
        raise TypeError("A KLPrior has no axis of its own for `times`. Give them in `Xnew`.")
    coeffs, basis = field.tag.coeffs, field.tag.basis
    if model.root.named_vars.get(coeffs.name) is not coeffs:
        raise ValueError(
            f"{field.name!r} was declared in another model. Call conditional inside the model "
            "where KLPrior was called, before any pm.do or pm.observe."
        )
    mesh = getattr(basis, "mesh", None)
    Xnew = with_columns(Xnew, mesh.columns) if mesh else Xnew
    points = as_points(Xnew, "Xnew", None)
    shape = shape_of(points)[:1]
    names = as_dims(model, name, dims, shape)
    coords = coords_of(model, names)
    if rows := axis_labels(Xnew)[:1]:
        points = in_order(Xnew, "Xnew", [*coords, None][: np.ndim(Xnew)]).reshape(points.shape)
    if mean is not None:
        offset = as_mean(mean, shape, coords, rows)
    elif all(field.tag.mean.type.broadcastable):
        offset = field.tag.mean.squeeze()
    elif mesh:
        offset = at_points(mesh, field.tag.mean, points, "Xnew")
    else:
        raise ValueError(
            f"The mean of {field.name!r} varies from point to point, so its values at `Xnew` are "
            "unknown. Pass them as conditional(..., mean=...)."
        )
    require_unused(model, name)

    coeffs = marked(coeffs, basis, model, field.name)
    if mesh:
        values, root = at_points(mesh, basis.expand(coeffs), points, "Xnew"), None
    elif joint or not isinstance(basis, DenseBasis):
        values, root = basis.predict(coeffs, points)
    else:
        values, root = basis.predict(coeffs, points, joint=False)
    if root is not None:
        noise = pm.Normal(f"{name}_noise", 0.0, 1.0, shape=(points.shape[0],))
        values = values + (pt.dot(root, noise) if root.ndim == 2 else root * noise)
    return pm.Deterministic(name, offset + values, dims=names)


def _of_gmrf(
    model: pm.Model,
    name: str,
    field: TensorVariable,
    Xnew: Any,
    times: Any,
    joint: bool,
    mean: Any,
    dims: Any,
) -> TensorVariable:
    if field not in model.root.free_RVs:
        raise ValueError(
            f"{field.name!r} was declared in another model, or is observed, so it would be drawn "
            f"from its prior. Pass this model's own free variable, model[{field.name!r}]: pm.do "
            "and pm.observe make new ones."
        )
    for axis in field.owner.op.lattice.axes:
        if Xnew is not None and isinstance(axis.domain, Neighbourhoods):
            _require_own(model, pt.as_tensor(axis.domain.cov(axis.domain.points[:1])), "cov_func")
    prediction = Prediction(name, field)
    if times is not None:
        prediction.at_times(times, coords_of(model, model.named_vars_to_dims.get(field.name)))
    if Xnew is not None:
        prediction.at_places(Xnew, joint)
    names = as_dims(model, name, dims, prediction.shape)
    coords, axis = coords_of(model, names), prediction.steps[-1].axis
    rows = next(iter(axis_labels(Xnew)), None)
    order = matching_order(rows, coords[axis] if coords else None, "Xnew", may_be_shuffled=True)
    labels = [rows if k == axis and order is None else None for k in range(field.ndim)]
    require_unused(model, name)
    if mean is None:
        offset, values = 0, prediction.carried_mean() + prediction.centred()
    else:
        offset, values = as_mean(mean, prediction.shape, coords, labels), prediction.centred()
    values = values if order is None else values.take(order, axis)
    return pm.Deterministic(name, offset + values, dims=names)


def _require_own(model: pm.Model, value: Any, name: str) -> None:
    """Another model's variable would be drawn from its prior, and its data would miss set_data."""
    own = model.root.named_vars
    for variable in ancestors([value], own.values()) if isinstance(value, Variable) else ():
        is_random = isinstance(getattr(variable.owner, "op", None), MeasurableOp)
        # Only by its name can pm.Data be told from a shared variable that belongs to no model.
        is_data = isinstance(variable, SharedVariable) and variable.name in own
        if variable.name and (is_random or is_data) and own.get(variable.name) is not variable:
            raise ValueError(
                f"`{name}` reads {variable.name!r}, which was declared in another model. Use this "
                f"model's own, model[{variable.name!r}]: pm.do and pm.observe make new ones."
            )

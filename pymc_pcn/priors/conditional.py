"""Predict a field at new inputs."""

import warnings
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
from scipy import sparse

from pymc_pcn.bases.stale import marked
from pymc_pcn.gaussians.gmrf_rv import GMRFRV
from pymc_pcn.inputs.checks import as_points
from pymc_pcn.inputs.labels import axis_labels
from pymc_pcn.priors.declaration import as_dims, as_mean, coords_of, in_order, require_unused
from pymc_pcn.symbolic.linear_map import times
from pymc_pcn.symbolic.values import shape_of


def conditional(
    name: str,
    field: TensorVariable,
    Xnew: ArrayLike | TensorVariable,
    *,
    mean: ArrayLike | TensorVariable | None = None,
    dims: str | Sequence[str] | None = None,
) -> TensorVariable:
    """Add the values of `field` at `Xnew` to the model, for ``pm.sample_posterior_predictive``.

    Call it after sampling. It needs only the coefficients and hyperparameters of each draw, not
    the stored field. For a `DenseBasis` the values are a joint draw from the Gaussian conditional,
    whose own randomness is the new variable ``{name}_noise``. For a grid basis they are its
    Fourier series at `Xnew`, which passes through the field's values at the nodes.

    Parameters
    ----------
    name
        Name of the new variable.
    field
        What `KLPrior` or `GMRF` returned.
    Xnew
        New inputs, of shape ``(n_new, input_dim)`` or ``(n_new,)``. May be ``pm.Data``.
        For a `GMRF`, which knows no locations, the sparse matrix that interpolates its nodes there.
    mean
        Prior mean at `Xnew`. Required unless the field's mean is a scalar, which carries over.
    dims
        Name of the new variable's axis. A labelled `Xnew` or `mean` is matched to its coordinates.

    Returns
    -------
    TensorVariable
        A ``pm.Deterministic`` of shape ``(n_new,)``.

    Examples
    --------
    >>> with model:
    ...     conditional("f_new", f, Xnew)
    ...     predictions = pm.sample_posterior_predictive(idata, var_names=["f_new"])
    """
    model = pm.modelcontext(None)
    _require_own(model, mean, "mean")
    _require_own(model, Xnew, "Xnew")
    if isinstance(getattr(getattr(field, "owner", None), "op", None), GMRFRV):
        return _interpolated(model, name, field, Xnew, mean, dims)
    if not hasattr(getattr(field, "tag", None), "basis"):
        raise TypeError(
            "`field` must be a GMRF or the variable that KLPrior returned, not its name, its "
            "coefficients or an expression of it. For pm.gp.Latent or HSGP use their own "
            "gp.conditional."
        )
    coeffs = field.tag.coeffs
    if model.root.named_vars.get(coeffs.name) is not coeffs:
        raise ValueError(
            f"{field.name!r} was declared in another model. Call conditional inside the model "
            "where KLPrior was called, before any pm.do or pm.observe."
        )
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
    else:
        raise ValueError(
            f"The mean of {field.name!r} varies from point to point, so its values at `Xnew` are "
            "unknown. Pass them as conditional(..., mean=...)."
        )
    require_unused(model, name)

    basis = field.tag.basis
    values, root = basis.predict(marked(coeffs, basis, model, field.name), points)
    if root is not None:
        noise = pm.Normal(f"{name}_noise", 0.0, 1.0, shape=(points.shape[0],))
        values = values + pt.dot(root, noise)
    return pm.Deterministic(name, offset + values, dims=names)


def _interpolated(
    model: pm.Model, name: str, field: TensorVariable, matrix: Any, mean: Any, dims: Any
) -> TensorVariable:
    if field not in model.root.free_RVs:
        raise ValueError(
            f"{field.name!r} was declared in another model, or is observed, so it would be drawn "
            f"from its prior. Pass this model's own free variable, model[{field.name!r}]: pm.do "
            "and pm.observe make new ones."
        )
    shape = field.owner.op.lattice.shape
    matrix = _as_projector(matrix, shape[-1])
    shape = (*shape[:-1], matrix.shape[0])
    names = as_dims(model, name, dims, shape)
    require_unused(model, name)
    if mean is None:
        return pm.Deterministic(name, times(matrix, field), dims=names)
    values = as_mean(mean, shape, coords_of(model, names)) + times(
        matrix, field - field.owner.inputs[2]
    )
    return pm.Deterministic(name, values, dims=names)


def _as_projector(matrix: Any, n_nodes: int) -> sparse.csr_array:
    if not (sparse.issparse(matrix) and matrix.ndim == 2 and matrix.shape[1] == n_nodes):
        raise TypeError(
            f"A GMRF knows its {n_nodes} nodes but not where they are. Pass as `Xnew` the SciPy "
            "sparse matrix that interpolates them, with a row for each new point, such as "
            "scikit-fem's basis.probes(points)."
        )
    if matrix.dtype.kind == "c":
        raise TypeError("`Xnew` must hold real numbers, not complex ones.")
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    sizes = abs(matrix).sum(axis=1)
    if not np.isfinite(sizes).all():
        raise ValueError(
            f"`Xnew` holds NaN or infinite values in {_rows(~np.isfinite(sizes))}. Check the "
            "coordinates of those points, or leave them out."
        )
    if not sizes.all():
        warnings.warn(
            f"`Xnew` has only zeros in {_rows(sizes == 0)}, as for a point outside the mesh. The "
            "prediction there ignores the field, and has none of its uncertainty. Extend the "
            "mesh, or leave those points out.",
            stacklevel=4,
        )
    return matrix


def _rows(is_named: np.ndarray) -> str:
    rows = np.flatnonzero(is_named)
    rest = f" and {rows.size - 10:,} more" * (rows.size > 10)
    return f"row{'s' * (rows.size > 1)} {', '.join(map(str, rows[:10]))}{rest}"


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

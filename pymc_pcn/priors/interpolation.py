"""A mesh field's values at coordinates."""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_pcn.gaussians.gmrf_rv import GMRFRV
from pymc_pcn.inputs.points import rows_of
from pymc_pcn.spatial.triangulation import Mesh, corners_at
from pymc_pcn.symbolic.numpy_op import NumPyOp
from pymc_pcn.symbolic.values import evaluate, is_constant, random_parameters, shape_of

_REMEDY = "For a column of years, take years, index = np.unique(column, return_inverse=True)."
_fits = CheckAndRaise(
    ValueError,
    "`index` must have one place on the field's other axis, counted from 0, for each of `points`. "
    "Give pm.set_data the two together.",
)


def interpolate(
    field: TensorVariable, points: ArrayLike | TensorVariable, index: Any = None
) -> TensorVariable:
    """The values at `points` of a field that lives on the nodes of a `Mesh`.

    Parameters
    ----------
    field
        A `GMRF` with an `SPDE` on a mesh, a `KLPrior` with a `MeshBasis` on one, or an expression
        of such fields that keeps the nodes' axis, such as the sum of two.
    points
        Coordinates, with a row for each point. With ``pm.Data``, their number may change.
    index
        For a product such as time × space, each point's place on the other axis, counted from 0.
        It may be ``pm.Data`` too. Without it, the result keeps that axis.

    Examples
    --------
    >>> with pm.Model():
    ...     u = GMRF("u", AR1(n_years, rho, 1.0).kron(SPDE(mesh, ls=ls, variance=sigma**2)))
    ...     pm.Poisson("y", pm.math.exp(interpolate(u, xy, year)), observed=counts)
    """
    mesh, axis = _mesh_of(field)
    if index is None:
        return at_points(mesh, field.swapaxes(axis, -1), points, "points").swapaxes(axis, -1)
    if field.ndim != 2:
        raise ValueError(
            f"`index` is for a field with two axes, and this one has {field.ndim}. Leave it out, "
            "and index the result."
        )
    corners, shares = _corners(mesh, points, "points")
    places = _as_index(index, shape_of(field)[1 - axis], corners)
    strides = (1, shape_of(field)[1]) if axis == 0 else (len(mesh.nodes), 1)
    return _weighted(field.ravel(), strides[0] * places[:, None] + strides[1] * corners, shares)


def at_points(mesh: Mesh, field: TensorVariable, points: Any, name: str) -> TensorVariable:
    """Along the last axis."""
    return _weighted(field, *_corners(mesh, points, name))


def _weighted(field: TensorVariable, corners: Any, shares: Any) -> TensorVariable:
    """Gathers, since PyTensor's sparse products fail in several of PyMC's functions."""
    count = shape_of(shares)[1]
    shares = shares.astype(field.dtype)
    return pt.add(*(field[..., corners[:, k]] * shares[:, k] for k in range(count)))


def _mesh_of(field: Any) -> tuple[Mesh, int]:
    """With the axis of its nodes."""
    meshes: dict[Mesh, None] = {}
    is_graph = isinstance(field, TensorVariable)
    for variable in ancestors([field], random_parameters(field)) if is_graph else ():
        op = getattr(variable.owner, "op", None)
        domains = [own.domain for own in op.lattice.axes] if isinstance(op, GMRFRV) else []
        domains.append(getattr(getattr(variable.tag, "basis", None), "mesh", None))
        axes = [axis for axis, domain in enumerate(domains) if isinstance(domain, Mesh)]
        if variable is field and axes:
            return domains[axes[-1]], axes[-1]
        meshes |= dict.fromkeys(domains[axis] for axis in axes)
    if len(meshes) == 1:
        [mesh] = meshes
        if axes := [axis for axis, n in enumerate(shape_of(field)) if n == len(mesh.nodes)]:
            return mesh, axes[-1]
    raise TypeError(
        "`field` must have a value at each node of one Mesh. Declare it as GMRF(name, SPDE(mesh, "
        "ls=...)), and interpolate fields on different meshes one by one."
    )


def _corners(mesh: Mesh, points: Any, name: str) -> tuple[Any, Any]:
    if is_constant(points):
        return corners_at(mesh, points, name)
    if random_parameters(points):
        raise TypeError(f"`{name}` must be fixed numbers or pm.Data, not a random variable.")
    corners_at(mesh, evaluate(points), name)
    found = _Locator(mesh)(points if points.ndim == 2 else points[:, None])
    return found[:, 0].astype("int64"), found[:, 1]


def as_projector(matrix: Any, n_nodes: int) -> sparse.csr_array:
    if not (sparse.issparse(matrix) and matrix.ndim == 2 and matrix.shape[1] == n_nodes):
        raise TypeError(
            f"A GMRF knows its {n_nodes} nodes but not where they are, unless it has a Mesh or "
            "a Vecchia precision. Pass as `Xnew` the SciPy sparse matrix that interpolates them, "
            "with a row for each new point, such as scikit-fem's basis.probes(points). For new "
            "times, pass `times=`."
        )
    if matrix.dtype.kind == "c":
        raise TypeError("`Xnew` must hold real numbers, not complex ones.")
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    sizes = abs(matrix).sum(axis=1)
    if not np.isfinite(sizes).all():
        raise ValueError(
            f"`Xnew` holds NaN or infinite values in {rows_of(~np.isfinite(sizes))}. Check the "
            "coordinates of those points, or leave them out."
        )
    if not sizes.all():
        warnings.warn(
            f"`Xnew` has only zeros in {rows_of(sizes == 0)}, as for a point outside the mesh. The "
            "prediction there ignores the field, and has none of its uncertainty. Extend the "
            "mesh, or leave those points out.",
            stacklevel=4,
        )
    return matrix


def _as_index(index: Any, length: int, corners: Any) -> Any:
    is_graph = isinstance(index, TensorVariable)
    values = evaluate(index) if is_graph else np.asarray(index)
    count = len(corners if isinstance(corners, np.ndarray) else evaluate(corners))
    if values.shape != (count,) or values.dtype.kind not in "iuf":
        raise ValueError(
            f"`index` must hold an integer for each of the {count:,} points, but has shape "
            f"{values.shape} and type {values.dtype}. {_REMEDY}"
        )
    if (is_bad := ~np.isin(values, np.arange(length))).any():
        raise ValueError(
            f"`index` must hold places from 0 to {length - 1}, but has {values[is_bad][0]} among "
            f"others in {rows_of(is_bad)}. {_REMEDY}"
        )
    if is_constant(index) and isinstance(corners, np.ndarray):
        return values.astype(np.int64)
    given = index if is_graph else pt.as_tensor(values)
    places = given.astype("int64")
    is_place = pt.eq(given, places) & (places >= 0) & (places < length)
    return _fits(places, is_place.all(), pt.eq(places.shape[0], corners.shape[0]))


class _Locator(NumPyOp):
    """From points to their cells' nodes, and the nodes' shares. NUTS asks again at every step."""

    __props__ = ("mesh",)

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self._latest = mesh, (np.empty(0), np.empty(0))

    def compute(self, x: np.ndarray) -> np.ndarray:
        known, found = self._latest
        if not np.array_equal(known, x):
            found = np.stack(corners_at(self.mesh, x.reshape(-1, x.shape[-1])), axis=1)
            self._latest = x.copy(), found
        return found.reshape(self.output_shape(x.shape)).copy()

    def output_shape(self, shape: tuple) -> tuple:
        return (*shape[:-1], 2, self.mesh.dim + 1)

    def __str__(self) -> str:
        return "LocateInMesh"

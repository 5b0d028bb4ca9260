"""Sparse precisions for `GMRF`."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg, sparse, special
from scipy.sparse.csgraph import connected_components

from pymc_pcn.bases.mesh import mesh_matrices
from pymc_pcn.gaussians.gmrf_rv import Lattice
from pymc_pcn.gaussians.markov import scale_and_weights
from pymc_pcn.inputs import checks
from pymc_pcn.inputs.labels import Labels, common_labels, matching_order, node_labels
from pymc_pcn.markov.definiteness import is_never_definite
from pymc_pcn.markov.intrinsic import scaled
from pymc_pcn.markov.pencil import Pencil
from pymc_pcn.markov.whittle import WhittlePencil
from pymc_pcn.priors.declaration import in_order
from pymc_pcn.spatial.edges import MeshScale, typical_edge, warn_if_short
from pymc_pcn.spatial.matrices import as_adjacency, as_symmetric, laplacian
from pymc_pcn.symbolic.values import is_constant

Scalar: TypeAlias = float | TensorVariable

NOT_DEFINITE = (
    "is not positive definite. Check its signs. If it is singular, as a graph's Laplacian is, use "
    "Besag, RandomWalk or Intrinsic, which constrain and scale it."
)
FLAT = 1e-7  # of a matrix's largest entry: a smaller product with it is rounding


class Precision:
    _labels: Sequence[Labels] = ()  # for each axis, or empty if none has any

    def __init__(
        self, lattice: Lattice, scale: Any, weights: Any = (1.0,), labels: Sequence[Labels] = ()
    ) -> None:
        self._lattice, self._labels = lattice, labels
        self._parameters = [pt.as_tensor(x).astype("float64") for x in (scale, weights)]

    def kron(self, other: Any) -> "Precision":
        """The Kronecker product with any other precision that `GMRF` takes.

        The field has this precision's axis and then the other's, such as time and space. Its
        standard deviation is the product of the two, so make only one of them unknown. Each
        factor's constraints hold along its axis.
        """
        other = as_precision(other)
        (first, (scale, weights)), (second, (factor, others)) = map(parts_of, (self, other))
        labels = [*labels_of(self), *labels_of(other)]
        return Precision(first.kron(second), scale * factor, pt.join(0, weights, others), labels)


def parts_of(precision: Precision) -> tuple[Lattice, list[TensorVariable]]:
    """What is fixed, and the scale and weights."""
    return precision._lattice, precision._parameters


def labels_of(precision: Precision) -> list[Labels]:
    return list(precision._labels or [None] * len(precision._lattice.shape))


def matched(precision: Precision, coords: Sequence[Labels]) -> Precision:
    """With each axis in the order of its `coords`, if it has the same labels."""
    (lattice, (scale, weights)), labels = parts_of(precision), labels_of(precision)
    for axis, wanted in enumerate(coords):
        if (order := matching_order(labels[axis], wanted, "precision")) is not None:
            lattice, labels[axis] = lattice.reordered(axis, order), wanted
    return Precision(lattice, scale, weights, labels)


def as_precision(given: Any) -> Precision:
    if isinstance(given, Precision):
        return given
    is_list = isinstance(given, list | tuple) and any(map(_is_pair, given))
    pairs = given if is_list else [(1.0, given)]
    if not all(map(_is_pair, pairs)):
        raise TypeError(
            "`precision` must be a SciPy sparse matrix, a list of (weight, matrix) pairs with "
            "scalar weights and fixed matrices, or a precision such as SPDE, Besag or AR1."
        )
    remedy = "A precision, and each matrix in its sum, must equal its transpose."
    labels = common_labels([matrix for _, matrix in pairs])
    summands = [
        (checks.array_or_graph(weight, "weight"), as_symmetric(m, "precision", remedy, labels))
        for weight, m in pairs
    ]
    if len(shapes := {matrix.shape for _, matrix in summands}) > 1:
        raise ValueError(
            f"The matrices of `precision` have shapes {sorted(shapes)}. Give one size."
        )
    pencil, scale, weights = scale_and_weights(summands)
    if is_never_definite(pencil, weights):
        raise ValueError(f"The precision {NOT_DEFINITE}")
    return Precision(Lattice.proper(pencil), scale, weights, [labels])


def _is_pair(item: Any) -> bool:
    is_two = isinstance(item, list | tuple) and len(item) == 2
    return is_two and _ndim(item[0]) == 0 and _ndim(item[1]) == 2 and is_constant(item[1])


def _ndim(value: Any) -> int:
    return value.ndim if hasattr(value, "ndim") else np.ndim(value)


class SPDE(Precision):
    """The Whittle–Matérn precision on a mesh, after Lindgren, Rue and Lindström (2011).

    With the lumped mass matrix ``C`` and ``K = κ² C + stiffness``, it is ``τ² K C⁻¹ K``. That is
    α = 2, or smoothness ``ν = 2 - dim / 2``, with no mode left out. Far from the boundary, the
    covariance is ``variance * Matern(dim, ν, ls)``.

    Parameters
    ----------
    stiffness, mass
        A `Mesh` alone. Or sparse matrices of ``∫ ∇u·∇v`` and ``∫ u v``, as for `MeshBasis`.
    dim
        With matrices, the dimension of the domain: 1, 2 or 3.
    ls, variance
        Lengthscale, with ``κ = sqrt(2ν) / ls``, and variance. Either may be a random variable.
        Keep `ls` longer than the mesh's edges, or the variance collapses.
    """

    def __init__(
        self,
        stiffness: Any,
        mass: Any = None,
        *,
        dim: int | None = None,
        ls: Scalar,
        variance: Scalar = 1.0,
    ) -> None:
        labels = common_labels([stiffness, mass])
        stiffness, mass, dim, mesh = mesh_matrices(stiffness, mass, dim)
        if dim > 3:
            raise ValueError(
                f"`dim` is {dim}, where this field has no finite variance. Give 1, 2 or 3."
            )
        lumped, spread = mass.sum(axis=1), mass.diagonal() * (mass.sum() / mass.trace())
        # The rows of quadratic elements may sum to zero.
        pencil = WhittlePencil(lumped if np.all(lumped > 0.1 * spread) else spread, stiffness)
        nu, length = 2 - dim / 2, checks.positive_scalar(ls, "ls")
        edge = typical_edge(stiffness, mass, dim)
        if is_constant(length):
            warn_if_short(length, edge)
        kappa = np.sqrt(2 * nu) / pt.as_tensor(length)
        # A lengthscale that is not positive gives a scale of NaN, and so no density.
        scale = pt.sqrt(checks.positive_scalar(variance, "variance")) * pt.exp(nu * pt.log(kappa))
        scale *= np.sqrt((4 * np.pi) ** (dim / 2) / special.gamma(nu))
        meshes = [MeshScale(np.sqrt(8 * nu) / edge)]
        lattice = Lattice.proper(pencil, mesh, meshes)
        super().__init__(lattice, scale, pt.stack([kappa**4, kappa**2, 1.0]), [labels])


class Besag(Precision):
    """The intrinsic precision of a graph: each area is near the mean of its neighbours.

    The field sums to zero on each connected part. An area with no neighbour is independent of the
    rest. Each part is scaled as by Sørbye and Rue (2014), so `sigma` means the same on any graph.

    Parameters
    ----------
    W
        The symmetric adjacency matrix: from `adjacency`, or sparse, dense or a DataFrame, of
        Booleans or weights. Its labels are matched to the coordinates of the field's `dims`.
    sigma
        The geometric mean of the areas' standard deviations. It may be a random variable.
    """

    def __init__(self, W: Any, sigma: Scalar) -> None:
        adjacency = as_adjacency(W)
        parts = connected_components(adjacency, directed=False)[1]
        counts, firsts = np.bincount(parts)[parts], np.unique(parts, return_index=True)[1]
        null = np.where(counts > 1, counts**-0.5, 0)[:, None]
        matrix = laplacian(adjacency) + sparse.diags_array(1.0 * (counts == 1))
        space, pencil, scale = scaled(matrix, null, parts, firsts[:, None])
        scale *= checks.positive_scalar(sigma, "sigma")
        super().__init__(Lattice((parts.size,), space, pencil), scale, labels=[node_labels(W)])


class Intrinsic(Precision):
    """A singular precision of your own, constrained and scaled as `Besag` is.

    The field has no part in the null space. If the data need one, such as a mean level or a fixed
    seasonal pattern, add it to the model as a term of its own.

    Parameters
    ----------
    structure
        A symmetric positive semi-definite matrix, sparse or dense. Its size does not matter.
    sigma
        The geometric mean of the nodes' standard deviations. It may be a random variable.
    null_space
        A column for each direction in which `structure` is flat. Any basis of them will do.
    """

    def __init__(self, structure: Any, sigma: Scalar, null_space: Any) -> None:
        matrix = as_symmetric(structure, "structure", "It must equal its transpose.")
        labels, n = node_labels(structure), matrix.shape[0]
        given = null_space.toarray() if sparse.issparse(null_space) else null_space
        null = _null_basis(matrix, in_order(given, "null_space", [labels, None][: np.ndim(given)]))
        pins = np.sort(linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]])
        free = np.setdiff1d(np.arange(n), pins)
        rest = Pencil([matrix[free][:, free]]) if matrix.diagonal().min() > 0 else None
        if rest is None or is_never_definite(rest, pt.ones(1)):
            raise ValueError(
                "`structure` is flat, or curves down, in a direction outside `null_space`, or at "
                "a single node. Give a column for each direction, as scipy.linalg.null_space "
                "finds them, and check the signs."
            )
        space, pencil, scale = scaled(matrix, null, np.zeros(n, int), pins[None])
        scale *= checks.positive_scalar(sigma, "sigma")
        super().__init__(Lattice((n,), space, pencil), scale, labels=[labels])


def _null_basis(matrix: sparse.csr_array, columns: Any) -> np.ndarray:
    null, n = checks.finite_array(columns, "null_space"), matrix.shape[0]
    if null.ndim not in (1, 2) or len(null) != n or not 0 < null.size < n * n:
        raise ValueError(
            f"`null_space` has shape {null.shape}. Give {n} rows, one for each node, and a column "
            "for each flat direction. If there is none, pass the matrix to GMRF as it is."
        )
    null = null.reshape(n, -1) / np.maximum(abs(null).max(axis=0), 1e-300)
    if (is_curved := abs(matrix @ null).max(axis=0) > FLAT * abs(matrix).max()).any():
        raise ValueError(
            f"`structure` is not flat along column {is_curved.argmax()} of `null_space`: their "
            "product must be zero. Check that column, or leave it out."
        )
    basis = linalg.orth(null, 1e-10)
    if basis.shape[1] < null.shape[1]:
        raise ValueError(
            f"The {null.shape[1]} columns of `null_space` span only {basis.shape[1]} directions. "
            "Remove those that are combinations of the others."
        )
    return basis

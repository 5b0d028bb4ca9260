"""Sparse precisions for `GMRF`."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from pymc_pcn.bases.mesh import mesh_matrices
from pymc_pcn.gaussians.gmrf_rv import Lattice
from pymc_pcn.gaussians.markov import scale_and_weights
from pymc_pcn.inputs import checks
from pymc_pcn.inputs.labels import Labels, common_labels, matching_order, node_labels
from pymc_pcn.markov.definiteness import is_never_definite
from pymc_pcn.markov.null_space import NullSpace
from pymc_pcn.markov.pencil import Pencil, require_room
from pymc_pcn.markov.whittle import WhittlePencil
from pymc_pcn.spatial.adjacency import as_adjacency, as_symmetric, laplacian
from pymc_pcn.spatial.edges import MeshScale, typical_edge, warn_if_short
from pymc_pcn.symbolic.values import is_constant

Scalar: TypeAlias = float | TensorVariable

NOT_DEFINITE = (
    "is not positive definite. Check its signs. If it is singular, as a graph's Laplacian is, use "
    "Besag or RandomWalk, or add a small multiple of the identity."
)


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
        shape, n_entries = (*first.shape, *second.shape), first.null.n_entries_of_kron(second.null)
        require_room(math.prod(shape), n_entries + first.pencil.n_entries * second.pencil.n_entries)
        matrices = [
            sparse.kron(a, b) for a in first.pencil.matrices for b in second.pencil.matrices
        ]
        count = len(second.pencil.matrices)
        meshes = [*(MeshScale(unit, count * step) for unit, step in first.meshes), *second.meshes]
        lattice = Lattice(shape, first.null.kron(second.null), Pencil(matrices), meshes)
        labels = [*labels_of(self), *labels_of(other)]
        return Precision(lattice, scale * factor, pt.outer(weights, others).ravel(), labels)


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
            "scalar weights and fixed matrices, or an SPDE, Besag or RandomWalk."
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
    lattice = Lattice((pencil.size,), NullSpace.none(pencil.size), pencil)
    return Precision(lattice, scale, weights, [labels])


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
        Sparse symmetric matrices of ``∫ ∇u·∇v`` and ``∫ u v``, as for `MeshBasis`.
    dim
        Dimension of the domain: 1, 2 or 3.
    ls, variance
        Lengthscale, with ``κ = sqrt(2ν) / ls``, and variance. Either may be a random variable.
        Keep `ls` longer than the mesh's edges, or the variance collapses.
    """

    def __init__(
        self, stiffness: Any, mass: Any, *, dim: int, ls: Scalar, variance: Scalar = 1.0
    ) -> None:
        labels = common_labels([stiffness, mass])
        stiffness, mass = mesh_matrices(stiffness, mass)
        if checks.positive_integer(dim, "dim") > 3:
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
        lattice = Lattice((pencil.size,), NullSpace.none(pencil.size), pencil, meshes)
        super().__init__(lattice, scale, pt.stack([kappa**4, kappa**2, 1.0]), [labels])


class Besag(Precision):
    """The intrinsic precision of a graph: each area is near the mean of its neighbours.

    The field sums to zero on each connected part. An area with no neighbour is independent of the
    rest. Each part is scaled as by Sørbye and Rue (2014), so `sigma` means the same on any graph.

    Parameters
    ----------
    W
        The symmetric adjacency matrix: sparse, dense or a DataFrame, of Booleans or weights.
        A DataFrame's labels are matched to the coordinates of the field's `dims`.
    sigma
        The geometric mean of the areas' standard deviations. It may be a random variable.
    """

    def __init__(self, W: Any, sigma: Scalar) -> None:
        adjacency = as_adjacency(W)
        parts = connected_components(adjacency, directed=False)[1]
        counts = np.bincount(parts)[parts]
        null = np.where(counts > 1, counts**-0.5, 0)[:, None]
        matrix = laplacian(adjacency) + sparse.diags_array(1.0 * (counts == 1))
        lattice, scale = _intrinsic(matrix, parts, null)
        scale *= checks.positive_scalar(sigma, "sigma")
        super().__init__(lattice, scale, labels=[node_labels(W)])


class RandomWalk(Precision):
    """The intrinsic precision of a walk on equally spaced points, scaled as `Besag` is.

    The field sums to zero. A second-order walk that is not cyclic also has no linear trend. Add an
    intercept, and for that one a slope, to the model.

    Parameters
    ----------
    n
        The number of points.
    order
        1 for independent steps, or 2 for independent changes of slope, which is smoother.
    sigma
        The geometric mean of the points' standard deviations. It may be a random variable.
    cyclic
        Whether the last point is next to the first, as for days of the year.
    """

    def __init__(self, n: int, order: int, sigma: Scalar, *, cyclic: bool = False) -> None:
        if checks.positive_integer(order, "order") > 2:
            raise ValueError(f"`order` is {order}. Give 1 or 2.")
        if checks.positive_integer(n, "n") <= order:
            raise ValueError(
                f"`n` is {n}, but a walk of order {order} needs more points than that."
            )
        require_room(n, int(n) * (5 * int(order) + 2))  # the band, and the null space's matrices
        differences = sparse.eye_array(n, format="csr")
        for _ in range(order):
            ahead = differences[np.roll(np.arange(n), -1)] if cyclic else differences[1:]
            differences = ahead - differences[: ahead.shape[0]]
        trends = np.vander(np.linspace(-1, 1, n), 1 if cyclic else order, increasing=True)
        null = trends / np.linalg.norm(trends, axis=0)
        lattice, scale = _intrinsic(differences.T @ differences, np.zeros(n, int), null)
        super().__init__(lattice, scale * checks.positive_scalar(sigma, "sigma"))


def _intrinsic(matrix: Any, parts: np.ndarray, null: np.ndarray) -> tuple[Lattice, float]:
    """With the scale that makes the typical variance 1 on each part of the graph.

    The columns of `null`, on each part alone, are orthonormal or zero, and span the null space.
    """
    (n, rank), firsts = null.shape, np.unique(parts, return_index=True)[1]
    columns = (parts[:, None] * rank + np.arange(rank)).ravel()
    vectors = sparse.csc_array((null.ravel(), (np.repeat(np.arange(n), rank), columns)))
    pins = (firsts[:, None] + np.arange(rank)).ravel()
    is_held = null[firsts].ravel() != 0
    space = NullSpace.of(vectors[:, np.flatnonzero(is_held)], pins[is_held])
    embedding, one = space.embedding, np.ones(1)
    pencil = Pencil([embedding.T @ matrix @ embedding])
    # The diagonal of Π Σ Π, for the pinned field's covariance Σ and the projection Π.
    factor = pencil.factor(one)
    spread = embedding @ factor.solve(factor.solve_transposed(null.T @ embedding)).T
    inner = np.zeros((firsts.size, rank, rank))
    np.add.at(inner, parts, null[:, :, None] * spread[:, None, :])
    variances = embedding @ pencil.variances(one) - 2 * np.sum(null * spread, axis=1)
    variances += np.einsum("ia,iab,ib->i", null, inner[parts], null)
    typical = np.exp(np.bincount(parts, np.log(variances)) / np.bincount(parts))
    if firsts.size > 1:
        ratios = sparse.diags_array((typical[parts] / typical[0]) @ embedding)
        pencil = Pencil([ratios @ pencil.matrices[0]])
    return Lattice((n,), space, pencil), typical[0] ** -0.5

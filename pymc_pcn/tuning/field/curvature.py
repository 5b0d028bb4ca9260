"""The leading curvature of Φ, from gradients alone and with no matrix of the basis."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.numerics.vectors import orthonormal
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.choice import cheapest, kinds
from pymc_pcn.references.coupling import Coupling
from pymc_pcn.references.eigen import MAX_RANK
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tuning.field.sparse_curvature import coupled_quadratic, kind_to_follow
from pymc_pcn.tuning.field.trust import is_stiff, most_accurate

MEMORY_CAP = 2**30  # bytes, for the vectors of one low-rank reference
OVERSAMPLING = 10
FULL_ROOT_SIZE = 256  # up to this field size, a pointwise curvature is kept whole
ALWAYS_KEPT = 2.0
ANCHOR_GRADIENTS = 3000  # spent on a Hessian that is not diagonal: more would average it better
# A leading part suits only the θ at which it was found, so it must be this much cheaper.
MARGIN_FOR_TRUNCATION = 2


class Search(NamedTuple):
    """Look for curvatures above `threshold`; past rank `enough`, only for those always kept."""

    threshold: float
    enough: int
    warm_start: np.ndarray | None
    most: int = MAX_RANK


def rank_cap(field_map: FieldMap) -> int:
    affordable = MEMORY_CAP // (8 * (field_map.n_modes + 2 * field_map.size))
    return max(1, min(affordable, MAX_RANK))


def hessian_product(
    posterior: Posterior, field: np.ndarray, gradient: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """∇²Φ times `direction`, by a forward difference; zero if the gradient fails nearby."""
    largest = np.abs(direction).max(initial=0)
    if largest == 0:
        return np.zeros_like(direction)
    if posterior.units is None:
        step = posterior.difference_step * max(1.0, np.sqrt(np.abs(field).max())) / largest
    else:
        step = posterior.difference_step / np.abs(direction / posterior.units).max()
    product = (posterior.gradient(field + step * direction)[1] - gradient) / step
    return product if np.isfinite(product).all() else np.zeros_like(product)


def diagonal_curvature(posterior: Posterior, field: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The diagonal of ∇²Φ, if that is all there is."""
    units = np.ones(field.size) if posterior.units is None else posterior.units
    return hessian_product(posterior, field, gradient, units) / units


def fit_quadratic(
    posterior: Posterior, fields: np.ndarray, search: Search, rng: np.random.Generator
) -> tuple[Quadratic, float] | None:
    """One with Φ's average gradient and curvature over the rows of `fields`, and its misfit."""
    potentials, gradients = map(np.array, zip(*map(posterior.gradient, fields), strict=True))
    usable = np.isfinite(gradients).all(axis=1) & np.isfinite(potentials)
    if not usable.any():
        return None
    fields, gradients = fields[usable], gradients[usable]
    blank = Quadratic(fields.mean(axis=0), gradients.mean(axis=0), np.empty(0), search.threshold)
    if is_pointwise(posterior, fields[-1], gradients[-1]):
        quadratic = _pointwise_quadratic(posterior, blank, fields, gradients, search, rng)
    elif coupled := coupled_quadratic(posterior, blank, fields):
        quadratic = coupled
    else:
        if posterior.basis_moves and posterior.field_map.n_modes <= FULL_ROOT_SIZE:
            # Modes that are negligible now may matter at another θ, and there are few.
            search = search._replace(threshold=search.threshold * 1e-8)
        multiply = _averaged_hessian(posterior, fields, gradients)
        root = nystrom_root(posterior.field_map, multiply, False, search, rng)
        quadratic = _with_root(replace(blank, threshold=search.threshold), root, posterior)
    return quadratic, quadratic.misfit(fields, potentials[usable])


def _with_root(blank: Quadratic, root: np.ndarray, posterior: Posterior) -> Quadratic:
    rank = len(root) if root.ndim == 2 else None
    kind = cheapest(posterior.field_map, rank, posterior.basis_moves)[0]
    return replace(blank, root=root, factorisation=kind)


def _pointwise_quadratic(
    posterior: Posterior,
    blank: Quadratic,
    fields: np.ndarray,
    gradients: np.ndarray,
    search: Search,
    rng: np.random.Generator,
) -> Quadratic:
    signed = _pointwise_curvature(posterior, fields, gradients)
    diagonal, alone = np.maximum(signed, 0), Coupling.none(signed.size)
    if kind := kind_to_follow(posterior, alone, blank.centre):
        # With its signs, the curvature at a mode may be all but singular. On average it is not.
        entries = signed if len(fields) > 1 else diagonal
        return replace(blank, factorisation=kind).with_entries(alone, entries)
    # Where the likelihood curves the wrong way, as at an outlier, the prior's width stays.
    quadratic = _with_root(blank, _cheapest_root(posterior, diagonal, search, rng), posterior)
    if is_stiff(posterior.field_map, diagonal):
        return most_accurate(quadratic, diagonal, posterior.field_map)
    return quadratic


def is_pointwise(posterior: Posterior, field: np.ndarray, gradient: np.ndarray) -> bool:
    """Whether the Hessian is diagonal, as for independent observations of the field.

    Then moving some values leaves the gradient in the others as it is, whatever their scales.
    Any two values differ in one bit of their index, so each bit gives one test.
    """
    index = np.arange(field.size)
    wobble = 1 + index * 0.6180339887498949 % 1  # equal moves could cancel in a difference
    units = np.maximum(np.abs(field), 1) if posterior.units is None else posterior.units
    step = np.sqrt(posterior.difference_step) * wobble * units
    for bit in range(max(field.size - 1, 0).bit_length()):
        is_moved = (index >> bit) % 2 == 1
        after = posterior.gradient(field + is_moved * step)[1]
        if not np.allclose(after[~is_moved], gradient[~is_moved], rtol=1e-12, atol=0):
            return False
    return True


def _pointwise_curvature(
    posterior: Posterior, fields: np.ndarray, gradients: np.ndarray
) -> np.ndarray:
    diagonal = diagonal_curvature(posterior, fields[-1], gradients[-1])
    if len(np.unique(fields[:, :8].sum(axis=1))) >= 8:
        # The slope of the gradient on the field averages the curvature, even across a kink.
        centred = fields - fields.mean(axis=0)
        squares = np.einsum("ij,ij->j", centred, centred)
        products = np.einsum("ij,ij->j", centred, gradients - gradients.mean(axis=0))
        np.divide(
            products, squares, out=diagonal, where=squares > 1e-20 * np.sum(fields**2, axis=0)
        )
    return diagonal


def _cheapest_root(
    posterior: Posterior, diagonal: np.ndarray, search: Search, rng: np.random.Generator
) -> np.ndarray:
    """The whole diagonal or, where that is much cheaper to factor, its leading part."""
    field_map, moves = posterior.field_map, posterior.basis_moves
    kind, whole = cheapest(field_map, None, moves)
    is_by_rank = not kinds()[kind].keeps_diagonal
    if is_by_rank and diagonal.size <= FULL_ROOT_SIZE:
        return np.sqrt(diagonal)
    ranks = np.unique(np.geomspace(1, rank_cap(field_map), 60).astype(int))
    margin = MARGIN_FOR_TRUNCATION if moves else 1
    affordable = [
        r for r in ranks if is_by_rank or margin * cheapest(field_map, r, moves)[1] < whole
    ]
    if affordable:
        most = affordable[-1]
        root = nystrom_root(
            field_map, lambda rows: rows * diagonal, True, search._replace(most=most), rng
        )
        if len(root) < most or is_by_rank:
            return root
    return np.sqrt(diagonal)


def _averaged_hessian(
    posterior: Posterior, fields: np.ndarray, gradients: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    # Each anchor costs a gradient for each direction, so a solver gets just the mean.
    count = np.clip(ANCHOR_GRADIENTS // min(fields.shape[1], posterior.field_map.n_modes), 6, 64)
    spread = np.unique(np.linspace(0, len(fields) - 1, count).astype(int))
    anchors = [(fields[index], gradients[index]) for index in spread]
    if posterior.is_expensive:
        anchors = [(fields.mean(axis=0), posterior.gradient(fields.mean(axis=0))[1])]

    def multiply(rows: np.ndarray) -> np.ndarray:
        products = np.zeros_like(rows)
        for field, gradient in anchors:
            products += [hessian_product(posterior, field, gradient, row) for row in rows]
        return products / len(anchors)

    return multiply


def nystrom_root(
    field_map: FieldMap,
    multiply: Callable[[np.ndarray], np.ndarray],
    is_semidefinite: bool,
    search: Search,
    rng: np.random.Generator,
) -> np.ndarray:
    """R with RᵀR ≈ H on the leading eigenspace of BᵀHB, by a randomised Nyström method."""
    threshold, enough, warm_start, most = search
    n_modes, cap = field_map.n_modes, min(rank_cap(field_map), most)
    widest = min(n_modes, field_map.size + OVERSAMPLING, cap + OVERSAMPLING)
    basis = np.empty((0, n_modes)) if warm_start is None else warm_start[:widest]
    grown = min(len(basis) * 9 // 8 + 2 * OVERSAMPLING, max(enough, len(basis) + OVERSAMPLING))
    width = min(max(grown, 40), widest)
    while True:
        if width == n_modes:
            basis = np.eye(n_modes)
        else:
            probes = np.vstack([basis, rng.standard_normal((width - len(basis), n_modes))])
            basis = orthonormal(field_map.adjoint(multiply(field_map.apply(probes))))
        fields = field_map.apply(basis)
        products = multiply(fields)
        projected = fields @ products.T
        values, vectors = np.linalg.eigh((projected + projected.T) / 2)
        if width == widest or np.sum(np.abs(values) > threshold / 2) <= width - OVERSAMPLING:
            break
        if width >= enough and np.sum(values > ALWAYS_KEPT) <= width - OVERSAMPLING:
            break
        width = min(2 * width, widest)
    keep = np.flatnonzero(values > max(threshold / 2, 1e-12 * values[-1]))[::-1][:cap]
    values, products = values[keep], vectors[:, keep].T @ products
    if not is_semidefinite:
        # A small eigenvalue may be large ones of both signs cancelling: do not divide by it.
        values = np.maximum(values, np.linalg.norm(field_map.adjoint(products), axis=1))
    return products / np.sqrt(values)[:, None]


def truncated(quadratic: Quadratic, field_map: FieldMap) -> Quadratic:
    """The same but for weak curvatures, with a root small enough for an eigendecomposition."""
    root, search = quadratic.root, Search(quadratic.threshold, MAX_RANK, None)
    if quadratic.is_coupled:
        unweighted = replace(quadratic, weight=1.0).curved
        root = nystrom_root(field_map, unweighted, False, search, np.random.default_rng(0))
    elif root.ndim == 1 and root.size > FULL_ROOT_SIZE:
        diagonal = root**2
        root = nystrom_root(
            field_map, lambda rows: rows * diagonal, True, search, np.random.default_rng(0)
        )
    return replace(quadratic.clipped(), root=root)

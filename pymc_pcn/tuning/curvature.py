"""The leading curvature of Φ, from gradients alone and with no matrix of the basis."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_pcn.bases.field_map import FieldMap
from pymc_pcn.numerics.vectors import orthonormal
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.quadratic import Quadratic

MEMORY_CAP = 2**30  # bytes, for the vectors of one low-rank reference
MAX_RANK = 2048
OVERSAMPLING = 10
FULL_ROOT_SIZE = 256  # up to this field size, a pointwise curvature is kept whole
ALWAYS_KEPT = 2.0


class Search(NamedTuple):
    """Look for curvatures above `threshold`; past rank `enough`, only for those always kept."""

    threshold: float
    enough: int
    warm_start: np.ndarray | None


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
    step = posterior.difference_step * max(1.0, np.sqrt(np.abs(field).max())) / largest
    product = (posterior.gradient(field + step * direction)[1] - gradient) / step
    return product if np.isfinite(product).all() else np.zeros_like(product)


def fit_quadratic(
    posterior: Posterior,
    fields: np.ndarray,
    search: Search,
    rng: np.random.Generator,
) -> Quadratic | None:
    """The quadratic with the average gradient and curvature of Φ over the rows of `fields`."""
    gradients = np.array([posterior.gradient(field)[1] for field in fields])
    usable = np.isfinite(gradients).all(axis=1)
    if not usable.any():
        return None
    fields, gradients = fields[usable], gradients[usable]
    centre, field_map = fields.mean(axis=0), posterior.field_map
    diagonal = _pointwise_curvature(posterior, fields, gradients, rng)
    if diagonal is not None and centre.size <= FULL_ROOT_SIZE:
        root = np.diag(np.sqrt(diagonal))[diagonal > 0]
    elif diagonal is not None:
        root = _root(field_map, lambda rows: rows * diagonal, True, search, rng)
    else:
        # Each anchor costs a gradient for each direction, so a solver gets just the mean.
        spread = np.unique(np.linspace(0, len(fields) - 1, 6).astype(int))
        anchors = [(fields[index], gradients[index]) for index in spread]
        if posterior.is_expensive:
            anchors = [(centre, posterior.gradient(centre)[1])]

        def multiply(rows: np.ndarray) -> np.ndarray:
            products = np.zeros_like(rows)
            for field, gradient in anchors:
                products += [hessian_product(posterior, field, gradient, row) for row in rows]
            return products / len(anchors)

        root = _root(field_map, multiply, False, search, rng)
    return Quadratic(centre, gradients.mean(axis=0), root, search.threshold)


def _pointwise_curvature(
    posterior: Posterior, fields: np.ndarray, gradients: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """The average Hessian if it is diagonal, as for independent observations of the field."""
    anchor, size = (fields[-1], gradients[-1]), len(fields[-1])
    diagonal = hessian_product(posterior, *anchor, np.ones(size))
    probe = rng.choice([-1.0, 1.0], size)
    error = hessian_product(posterior, *anchor, probe) - diagonal * probe
    if np.linalg.norm(error) > 0.02 * np.linalg.norm(diagonal):
        return None
    if len(np.unique(fields[:, :8].sum(axis=1))) >= 8:
        # The slope of the gradient on the field averages the curvature, even across a kink.
        centred = fields - fields.mean(axis=0)
        squares = np.einsum("ij,ij->j", centred, centred)
        products = np.einsum("ij,ij->j", centred, gradients - gradients.mean(axis=0))
        np.divide(products, squares, out=diagonal, where=squares > 1e-20)
    # Where the likelihood curves the wrong way, as at an outlier, the prior's width stays.
    return np.maximum(diagonal, 0)


def _root(
    field_map: FieldMap,
    multiply: Callable[[np.ndarray], np.ndarray],
    is_semidefinite: bool,
    search: Search,
    rng: np.random.Generator,
) -> np.ndarray:
    """R with RᵀR ≈ H on the leading eigenspace of BᵀHB, by a randomised Nyström method."""
    threshold, enough, warm_start = search
    n_modes, cap = field_map.n_modes, rank_cap(field_map)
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

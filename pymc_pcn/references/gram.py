"""The Gram matrix BᵀHB, from blocks that are kept for as long as θ only rescales their modes."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.maps.stages import Gather, Product, Scale, Sparse, apply_all
from pymc_pcn.maps.terms import Term
from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.references.quadratic import Quadratic

VALUES_AT_ONCE = 2**22
FEW_IMAGES = 2**18  # entries of B, below which one dense product beats sparse ones for each term
BLOCK_OVERHEAD = 2e6  # of Python for each block, in operations


def gram(quadratic: Quadratic, field_map: FieldMap) -> np.ndarray:
    """Only the upper triangle is filled."""
    if quadratic.root.ndim == 2:
        factor = quadratic.whitened_root(field_map)
        return np.ascontiguousarray(factor.T @ factor)
    serves_once = quadratic.probe is not None and quadratic.probe.entries is not None
    overhead = BLOCK_OVERHEAD * len(field_map.terms) ** 2
    if serves_once and field_map.size * field_map.n_modes**2 < overhead:
        images = _images(field_map)
        return images @ quadratic.curved(images).T
    total, cache = np.zeros((field_map.n_modes,) * 2), quadratic.cache
    scales = [np.full(term.size, term.scale) for term in field_map.terms]
    for j, second in enumerate(field_map.terms):
        for i, first in enumerate(field_map.terms[: j + 1]):
            if first.outputs != second.outputs and not quadratic.is_coupled:
                continue
            key = first.unscaled, second.unscaled
            if cache.get((i, j), [None])[0] != key:
                block = _block(quadratic, first, second, i == j)
                cache[i, j] = key, np.ascontiguousarray(block)
            corner = first.inputs.start, second.inputs.start
            _add(total, cache[i, j][1], quadratic.weight * scales[i], scales[j], *corner, i == j)
    return total


def cost_of_changing_blocks(field_map: FieldMap) -> float:
    """Of those that θ does not merely rescale, but for a lone product such as a GP's factor."""
    changing = [
        term
        for term in field_map.terms
        if term.inputs.start in field_map.shared.get("changing", ())
        if _leading_matrix(term) is None
    ]
    overhead = BLOCK_OVERHEAD * len(field_map.terms)
    return sum(term.size * field_map.cost + overhead for term in changing)


def against(rows: Any, field_map: FieldMap) -> np.ndarray:
    """``rows @ B``, for sparse `rows`."""
    if field_map.size * field_map.n_modes < FEW_IMAGES:
        return rows @ _images(field_map).T
    total = np.zeros((rows.shape[0], field_map.n_modes))
    for term in field_map.terms:
        own = rows if term.outputs == slice(0, field_map.size) else rows.tocsc()[:, term.outputs]
        total[:, term.inputs] += _backward(term, own) * term.scale
    return total


def _backward(term: Term, rows: Any) -> np.ndarray:
    """The sparse `rows` stay so for as long as the stages allow."""
    for stage in reversed(term.stages):
        is_whole = isinstance(stage, Product) and rows.shape[1] == stage.matrix.shape[1]
        if sparse.issparse(rows) and not (is_whole or isinstance(stage, Gather | Scale | Sparse)):
            rows = rows.toarray()
        rows = stage.adjoint(rows)
    return rows.toarray() if sparse.issparse(rows) else rows


def _images(field_map: FieldMap) -> np.ndarray:
    """The field of each mode, from those of its terms before they are scaled."""
    images = np.zeros((field_map.n_modes, field_map.size))
    for position, term in enumerate(field_map.terms):
        if field_map.shared.get(("images", position), [None])[0] != term.unscaled:
            field_map.shared["images", position] = term.unscaled, term.forward(np.eye(term.size))
        scale = np.reshape(term.scale, (-1, 1))
        images[term.inputs, term.outputs] += scale * field_map.shared["images", position][1]
    return images


def _block(quadratic: Quadratic, first: Term, second: Term, is_square: bool) -> np.ndarray:
    weights = quadratic.diagonal[first.outputs]
    if quadratic.is_coupled:
        part = quadratic.matrix[first.outputs, second.outputs]
        if first.outputs != second.outputs or part.nnz > weights.size:
            return _cross(first, second, part)
    return _square(first, weights) if is_square else _cross(first, second, weights)


def _square(term: Term, weights: np.ndarray) -> np.ndarray:
    """At least the upper triangle of a term's own block."""
    stages = list(term.stages)
    while stages and isinstance(last := stages[-1], Gather | Scale):
        stages.pop()
        weights = last.adjoint(weights if isinstance(last, Gather) else last.adjoint(weights))
    if not stages:
        return np.diag(weights)
    if len(stages) > 1 or (matrix := _leading_matrix(term)) is None or weights.min() < 0:
        inner = term._replace(stages=tuple(stages))
        return _cross(inner, inner, weights)
    rows = np.multiply(matrix, np.sqrt(weights), order="C")
    if _is_upper_triangular(rows):  # a Cholesky factor, whose square takes a third of the work
        return lapack.dlauum(rows.T, lower=1, overwrite_c=1)[0].T
    return blas.dsyrk(1.0, rows.T, trans=1, lower=1).T


def _cross(first: Term, second: Term, weights: Any) -> np.ndarray:
    """`weights` is a diagonal, or a sparse matrix."""
    if first.size > second.size:
        return _cross(second, first, weights.T).T
    # Rows that only repeat a group's value are summed first.
    if first.stages and isinstance(last := first.stages[-1], Gather):
        weights = last.transpose * weights if weights.ndim == 1 else last.transpose @ weights
        return _cross(first._replace(stages=first.stages[:-1]), second, weights)
    if second.stages and isinstance(second.stages[-1], Gather):
        last = second.stages[-1]
        weights = last.transpose * weights if weights.ndim == 1 else last.transpose @ weights.T
        return _cross(first, second._replace(stages=second.stages[:-1]), weights.T)
    if weights.ndim == 2 and weights.shape[0] * second.size <= VALUES_AT_ONCE:
        return first.backward(_backward(second, weights).T).T
    block, count = np.empty((first.size, second.size)), max(VALUES_AT_ONCE // max(weights.shape), 1)
    for start in range(0, first.size, count):
        fields = _fields(first, start, min(start + count, first.size))
        weighted = fields * weights if weights.ndim == 1 else (weights.T @ fields.T).T
        block[start : start + count] = second.backward(weighted)
    return block


def _leading_matrix(term: Term) -> np.ndarray | None:
    """That of its first stage, if it has a row for each mode."""
    first = term.stages[0] if term.stages else None
    return first.matrix if isinstance(first, Product) and len(first.matrix) == term.size else None


def _fields(term: Term, start: int, stop: int) -> np.ndarray:
    """Of some of its modes."""
    if (matrix := _leading_matrix(term)) is not None:
        return apply_all(term.stages[1:], matrix[start:stop])
    return term.forward(np.eye(stop - start, term.size, start))


@compile_cached
def _is_upper_triangular(matrix: np.ndarray) -> bool:
    if matrix.shape[0] != matrix.shape[1]:
        return False
    for i in range(len(matrix)):
        for j in range(i):
            if matrix[i, j] != 0:
                return False
    return True


@compile_cached
def _add(
    total: np.ndarray,
    block: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    row: int,
    column: int,
    is_square: bool,
) -> None:
    """Add a scaled block, and its transpose unless it `is_square`, to the upper triangle."""
    for i in range(left.size):
        if is_square:
            out, own, scales = total[row + i, column + i :], block[i, i:], right[i:]
            for j in range(scales.size):
                out[j] += left[i] * own[j] * scales[j]
            continue
        for j in range(right.size):
            a, b = min(row + i, column + j), max(row + i, column + j)
            total[a, b] += (1 + (a == b)) * left[i] * block[i, j] * right[j]

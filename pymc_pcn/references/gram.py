"""The Gram matrix BᵀHB, from blocks that are kept for as long as θ only rescales their modes."""

import numpy as np
from scipy.linalg import blas, lapack

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.maps.stages import Gather, Product, Scale
from pymc_pcn.maps.terms import Term
from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.references.quadratic import Quadratic

VALUES_AT_ONCE = 2**22


def gram(quadratic: Quadratic, field_map: FieldMap) -> np.ndarray:
    """Only the upper triangle is filled."""
    if quadratic.root.ndim == 2:
        factor = quadratic.whitened_root(field_map)
        return np.ascontiguousarray(factor.T @ factor)
    total, cache = np.zeros((field_map.n_modes,) * 2), quadratic.cache
    scales = [np.full(term.size, term.scale) for term in field_map.terms]
    for j, second in enumerate(field_map.terms):
        for i, first in enumerate(field_map.terms[: j + 1]):
            if first.outputs != second.outputs:
                continue
            key = first.unscaled, second.unscaled
            if cache.get((i, j), [None])[0] != key:
                weights = quadratic.root[first.outputs] ** 2
                block = _square(first, weights) if i == j else _cross(first, second, weights)
                cache[i, j] = key, np.ascontiguousarray(block)
            corner = first.inputs.start, second.inputs.start
            _add(total, cache[i, j][1], quadratic.weight * scales[i], scales[j], *corner, i == j)
    return total


def _square(term: Term, weights: np.ndarray) -> np.ndarray:
    """At least the upper triangle of a term's own block."""
    stages = list(term.stages)
    while stages and isinstance(last := stages[-1], Gather | Scale):
        stages.pop()
        weights = last.adjoint(weights if isinstance(last, Gather) else last.adjoint(weights))
    if not stages:
        return np.diag(weights)
    if len(stages) > 1 or not isinstance(stages[0], Product) or len(stages[0].matrix) != term.size:
        inner = term._replace(stages=tuple(stages))
        return _cross(inner, inner, weights)
    rows = np.multiply(stages[0].matrix, np.sqrt(weights), order="C")
    if _is_upper_triangular(rows):  # a Cholesky factor, whose square takes a third of the work
        return lapack.dlauum(rows.T, lower=1, overwrite_c=1)[0].T
    return blas.dsyrk(1.0, rows.T, trans=1, lower=1).T


def _cross(first: Term, second: Term, weights: np.ndarray) -> np.ndarray:
    if first.size > second.size:
        return _cross(second, first, weights).T
    block, count = np.empty((first.size, second.size)), max(VALUES_AT_ONCE // weights.size, 1)
    for start in range(0, first.size, count):
        modes = np.eye(min(count, first.size - start), first.size, start)
        block[start : start + count] = second.backward(first.forward(modes) * weights)
    return block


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

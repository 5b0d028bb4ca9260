"""Tell a singular precision from an ill-conditioned one.

A Cholesky factor cannot: rounding may leave a singular matrix with pivots far from zero. So look
for a vector x whose xᵀAx is within the rounding error of that very sum.
"""

from collections.abc import Iterator

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_pcn.markov.pencil import Pencil
from pymc_pcn.symbolic.values import typical

ITERATIONS = 6  # each shrinks what lies above the rounding error by half or more


def is_never_definite(pencil: Pencil, weights: TensorVariable) -> bool:
    """Whether a lone matrix is not positive definite, or several share a null vector."""
    matrices = pencil.matrices
    if not np.any([matrix.diagonal() for matrix in matrices], axis=0).all():
        return True
    units = np.array([1 / (abs(matrix).max() or 1) for matrix in matrices])
    for values in _trial_weights(pencil, units, weights):
        try:
            x = _weakest_direction(pencil, values)
        except np.linalg.LinAlgError:
            continue
        squares = units @ [abs(x @ (matrix @ x)) for matrix in matrices]
        is_null = squares <= abs(x) @ _rounding(pencil, units, abs(x))
        return bool(is_null) and not _factors_exactly(pencil)
    return len(matrices) == 1


def _trial_weights(
    pencil: Pencil, units: np.ndarray, weights: TensorVariable
) -> Iterator[np.ndarray]:
    """The first suits semi-definite matrices. For others, the model may know better."""
    if len(units) == 1:
        yield units
    else:
        yield units * np.sign([matrix.trace() for matrix in pencil.matrices])
        yield from typical([weights])


def _rounding(pencil: Pencil, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The usual bound on the error of each element of the sum times a positive `x`."""
    bounds = [np.diff(matrix.indptr) * (abs(matrix) @ x) for matrix in pencil.matrices]
    return np.finfo(float).eps * (abs(weights) @ bounds)


def _weakest_direction(pencil: Pencil, weights: np.ndarray) -> np.ndarray:
    """By inverse iteration, scaled to a unit diagonal so that the nodes' units do not matter."""
    diagonal = weights @ [matrix.diagonal() for matrix in pencil.matrices]
    if not np.all(diagonal > 0):
        raise np.linalg.LinAlgError("the diagonal is not positive")
    roots = np.sqrt(diagonal)
    # The shift lets a singular sum be factored, whichever way it was rounded.
    factor = pencil.shifted_factor(weights, roots * _rounding(pencil, weights, 1 / roots))
    x = np.random.default_rng(0).standard_normal(pencil.size) / roots
    for _ in range(ITERATIONS):
        x = factor.solve(factor.solve_transposed(diagonal * x))
        x /= np.linalg.norm(roots * x)
    return x


def _factors_exactly(pencil: Pencil) -> bool:
    """As a long walk's integers do. Then nothing was rounded, and positive pivots are a proof."""
    if len(pencil.matrices) > 1:
        return False
    try:
        digits = np.frexp(pencil.factor(np.ones(1)).entries)[0]
    except np.linalg.LinAlgError:
        return False
    return np.array_equal(digits, digits.astype(np.float32))

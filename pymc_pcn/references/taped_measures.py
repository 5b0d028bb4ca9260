"""References on a tape: ξ as a function of z, θ and the quadratic, with gradients in all three."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_pcn.tapes.algebra import Dense, Sparse, dot, solve, times
from pymc_pcn.tapes.jacobian import Jacobian, congruence
from pymc_pcn.tapes.program import ATTEMPT
from pymc_pcn.tapes.roots import DenseRoot, root_of
from pymc_pcn.tapes.vector import (
    Level,
    Vector,
    binary,
    constant,
    joined,
    leaf,
    scatter,
    unary,
    zeros,
)

# Ridges, as shares of the diagonal: for a constrained sum, which has no prior of its own, and for a
# prior that is too ill-conditioned to be factored.
SUM_RIDGE, PRIOR_RIDGE = 1e-7, 1e-6


class TapedMeasure(NamedTuple):
    z: Vector
    replacements: dict[Vector, Vector]  # for ξ, and for what is better made from z than from ξ
    log_determinant: Vector  # of ξ in z
    spare: Vector  # the squared length of the part of z that ξ does not depend on
    whitened: Vector  # z from ξ, with that part taken from the z above
    narrowing: Vector = zeros(0)  # about how much narrower than the prior each z is


class Curvature(NamedTuple):
    """``weight * matrix``. Each attempt at a factor has a list of such, and the last has none."""

    weight: Vector
    matrix: Sparse


def by_cholesky(
    jacobian: Jacobian, curvatures: Sequence[Curvature], slope: Vector, shift: Vector
) -> TapedMeasure:
    """For ``Φ ≈ slope·v + vᵀHv / 2`` with ``v = B ξ - shift``, where H adds up `curvatures`.

    With the precision RᵀR of the coordinates x, and constraints C x = 0, let the rows of V be an
    orthonormal basis of those of C R⁻¹ = M V. Then (Rue and Held, 2005, section 2.3.3)

        x = R⁻¹ (I - VᵀV) (z + R⁻ᵀ pull),    |∂x/∂z| = 1 / (|R| |M|).
    """
    n, n_modes = jacobian.size, jacobian.coeffs.size
    prior = [x for own, matrix in jacobian.priors() for x in congruence([own], matrix, n)]
    parts, force = list(prior), -binary("keep", binary("less", ATTEMPT, 2), slope)
    for weight, matrix in curvatures:
        parts += congruence(jacobian.summands, matrix, n, weight)
        force = force + binary("gated", weight, times(matrix, shift))
    own, whole = _diagonal(prior, n), _diagonal(parts, n)
    ridges = binary("keep", binary("equal", ATTEMPT, 2), own[:n_modes] * PRIOR_RIDGE)
    sums = unary("abs", whole[n_modes:])
    ridges = joined([ridges, (sums + binary("equal", sums, 0)) * SUM_RIDGE])  # if no data read it
    root = root_of([*parts, Sparse.diagonal(ridges)], n)
    middle = root.solve(jacobian.pulled_back(Dense(force, (1, force.size))).values, True)
    z, log_determinant = leaf(n, Level.FIELD), jacobian.log_determinant - root.log_determinant
    moved, whitened = z + middle, root.times(jacobian.coordinates(jacobian.coeffs)) - middle
    spare = zeros(1)
    if n > n_modes:
        rows = jacobian.constraints()
        rows = rows._replace(values=root.solve(rows.values, True))
        inner = DenseRoot(rows @ rows.T)
        basis, log_determinant = solve(inner.lower, rows), log_determinant - inner.log_determinant
        along = times(basis, z)
        moved = moved - times(basis.T, along + times(basis, middle))
        whitened, spare = whitened + times(basis.T, along + times(basis, middle)), dot(along, along)
    narrowing = unary(
        "sqrt", joined([own[:n_modes] / whole[:n_modes], constant(np.ones(n - n_modes))])
    )
    replacements = jacobian.replacements(root.solve(moved))
    check = _spoilt_by(middle, log_determinant)
    return TapedMeasure(z, replacements, check, spare, whitened, narrowing)


def by_low_rank(
    jacobian: Jacobian, root: Dense, slope: Vector, shift: Vector, weight: Vector
) -> TapedMeasure:
    """The same for ``H = weight rootᵀ root``, by the T of `low_rank_cholesky.py`."""
    coeffs, rank = jacobian.coeffs, root.shape[0]
    is_tried = binary("less", ATTEMPT, 2)
    scale, rows = binary("keep", is_tried, unary("sqrt", weight)), jacobian.pulled_back(root)
    rows = rows._replace(values=binary("gated", scale, rows.values))
    inner = DenseRoot(Dense((rows @ rows.T).values + np.eye(rank), (rank, rank)))
    shifted = Dense(inner.lower.values + np.eye(rank), (rank, rank))

    def by_shifted(x: Vector, is_transposed: bool) -> Vector:
        return solve(shifted, Dense(x, (rank, 1)), is_transposed).values

    pull = -binary("keep", is_tried, jacobian.pulled_back(Dense(slope, (1, slope.size))).values)
    residual = binary("gated", scale, times(root, shift)) - times(rows, pull)
    mean = pull + times(rows.T, inner.solve(inner.solve(residual, True)))
    z, offset = leaf(coeffs.size, Level.FIELD), coeffs - mean
    coloured = mean + z - times(rows.T, inner.solve(by_shifted(times(rows, z), False)))
    whitened = offset + times(rows.T, by_shifted(times(rows, offset), True))
    check = _spoilt_by(mean, -inner.log_determinant)
    return TapedMeasure(z, {coeffs: coloured}, check, zeros(1), whitened)


def _spoilt_by(x: Vector, value: Vector) -> Vector:
    """The value, or NaN unless `x` is finite."""
    return value + binary("drop", binary("less", dot(x, x), np.inf), np.nan)


def _diagonal(parts: Sequence[Sparse], n: int) -> Vector:
    own = [part.part(part.rows == part.columns) for part in parts]
    return scatter(n, [(part.values, part.rows) for part in own])

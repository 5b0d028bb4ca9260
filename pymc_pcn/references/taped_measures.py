"""References on a tape: ξ as a function of z, θ and the quadratic, with gradients in all three."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_pcn.tapes.algebra import Dense, Sparse, dot, solve, times
from pymc_pcn.tapes.jacobian import Jacobian
from pymc_pcn.tapes.program import ATTEMPT
from pymc_pcn.tapes.roots import DenseRoot, root_of
from pymc_pcn.tapes.summands import congruence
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
IS_TRIED = binary("less", ATTEMPT, 2)  # the last attempt leaves the likelihood out


class TapedMeasure(NamedTuple):
    z: Vector
    replacements: dict[Vector, Vector]  # for ξ, and for what is better made from z than from ξ
    log_determinant: Vector  # of ξ in z
    spare: Vector  # the squared length of the part of z that ξ does not depend on
    whitened: Vector  # z from ξ, with that part taken from the z above
    narrowing: Vector = zeros(0)  # about how much narrower than the prior each z is
    fit_check: Vector | None = None  # of what it computes once for each quadratic


class Curvature(NamedTuple):
    """``weight * matrix``. Each attempt at a factor has a list of such, and the last has none."""

    weight: Vector
    matrix: Sparse


class Precision:
    """Of the coordinates x, where the likelihood's curvature H in the field adds up `curvatures`.

    With this precision RᵀR, and constraints C x = 0, let the rows of V be an orthonormal basis of
    those of C R⁻¹ = M V. Under a force f on the field (Rue and Held, 2005, section 2.3.3),

        x = R⁻¹ (I - VᵀV) (z + R⁻ᵀ Bᵀ f),    |∂x/∂z| = 1 / (|R| |M|).

    For coefficients that `jacobian` leaves out, x is z.
    """

    def __init__(self, jacobian: Jacobian, curvatures: Sequence[Curvature]) -> None:
        self._jacobian, self._curvatures = jacobian, curvatures
        n, n_modes = jacobian.size, jacobian.coeffs.size
        prior = [x for own, matrix in jacobian.priors() for x in congruence([own], matrix, n)]
        parts = list(prior)
        for weight, matrix in curvatures:
            parts += congruence(jacobian.summands, matrix, n, weight)
        own, whole = _diagonal(prior, n), _diagonal(parts, n)
        ridges = own[:n_modes] * (PRIOR_RIDGE * jacobian.is_included)
        ridges = binary("keep", binary("equal", ATTEMPT, 2), ridges)
        sums = unary("abs", whole[n_modes:])
        sums = sums + binary("equal", sums, 0)  # if no data read one
        self._root = root = root_of(
            [*parts, Sparse.diagonal(joined([ridges, sums * SUM_RIDGE]))], n
        )
        self._log_determinant = jacobian.log_determinant - root.log_determinant
        shares = joined([own[:n_modes] / whole[:n_modes], constant(np.ones(n - n_modes))])
        self._narrowing, self._basis = unary("sqrt", shares), None
        if n > n_modes:
            rows = jacobian.constraints()
            rows = rows._replace(values=root.solve(rows.values, True))
            inner = DenseRoot(rows @ rows.T)
            self._basis = solve(inner.lower, rows)
            self._log_determinant = self._log_determinant - inner.log_determinant

    def curved(self, columns: Dense) -> Dense:
        """H times them."""
        parts = (binary("gated", x.weight, (x.matrix @ columns).values) for x in self._curvatures)
        return Dense(sum(parts, zeros(columns.values.size)), columns.shape)

    def force(self, slope: Vector, shift: Vector) -> Vector:
        """For ``Φ ≈ slope·v + vᵀHv / 2`` with ``v = B ξ - shift``, minus its gradient at ξ = 0."""
        rise = self.curved(Dense(shift, (shift.size, 1))).values
        return rise - binary("keep", IS_TRIED, slope)

    def responses(self, forces: Dense) -> Dense:
        """``(I - VᵀV) R⁻ᵀ Bᵀ f`` for each row f."""
        rows = self._jacobian.pulled_back(forces)
        rows = rows._replace(values=self._root.solve(rows.values, True))
        if self._basis is None:
            return rows
        return rows._replace(values=rows.values - (rows @ self._basis.T @ self._basis).values)

    def response(self, force: Vector) -> Vector:
        return self.responses(Dense(force, (1, force.size))).values

    def measure(self, force: Vector, z: Vector) -> TapedMeasure:
        jacobian, middle = self._jacobian, self.response(force)
        unused, spare = zeros(1), zeros(1)
        if self._basis is not None:
            along = times(self._basis, z)
            unused, spare = times(self._basis.T, along), dot(along, along)
        whitened = self._root.times(jacobian.coordinates(jacobian.coeffs)) - middle + unused
        replacements = jacobian.replacements(self._root.solve(z - unused + middle))
        return TapedMeasure(
            z, replacements, self._log_determinant, spare, whitened, self._narrowing
        )


def by_cholesky(
    jacobian: Jacobian, curvatures: Sequence[Curvature], slope: Vector, shift: Vector
) -> TapedMeasure:
    precision = Precision(jacobian, curvatures)
    force = precision.force(slope, shift)
    measure = precision.measure(force, leaf(jacobian.size, Level.FIELD))
    check = spoilt_by(precision.response(force), measure.log_determinant)
    return measure._replace(log_determinant=check)


def by_low_rank(
    jacobian: Jacobian, root: Dense, slope: Vector, shift: Vector, weight: Vector
) -> TapedMeasure:
    """For ``H = weight rootᵀ root``, by the T of `low_rank_cholesky.py`."""
    coeffs, rank = jacobian.coeffs, root.shape[0]
    scale, rows = binary("keep", IS_TRIED, unary("sqrt", weight)), jacobian.pulled_back(root)
    rows = rows._replace(values=binary("gated", scale, rows.values))
    inner = DenseRoot(Dense((rows @ rows.T).values + np.eye(rank), (rank, rank)))
    shifted = Dense(inner.lower.values + np.eye(rank), (rank, rank))

    def by_shifted(x: Vector, is_transposed: bool) -> Vector:
        return solve(shifted, Dense(x, (rank, 1)), is_transposed).values

    pull = -binary("keep", IS_TRIED, jacobian.pulled_back(Dense(slope, (1, slope.size))).values)
    residual = binary("gated", scale, times(root, shift)) - times(rows, pull)
    mean = pull + times(rows.T, inner.solve(inner.solve(residual, True)))
    z, offset = leaf(coeffs.size, Level.FIELD), coeffs - mean
    coloured = mean + z - times(rows.T, inner.solve(by_shifted(times(rows, z), False)))
    whitened = offset + times(rows.T, by_shifted(times(rows, offset), True))
    check = spoilt_by(mean, -inner.log_determinant)
    return TapedMeasure(z, {coeffs: coloured}, check, zeros(1), whitened)


def spoilt_by(x: Vector, value: Vector) -> Vector:
    """The value, or NaN unless `x` is finite."""
    return value + binary("drop", binary("less", dot(x, x), np.inf), np.nan)


def _diagonal(parts: Sequence[Sparse], n: int) -> Vector:
    own = [part.part(part.rows == part.columns) for part in parts]
    return scatter(n, [(part.values, part.rows) for part in own])

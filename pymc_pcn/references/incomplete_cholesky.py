"""A reference from an incomplete Cholesky factor, for a prior whose own factor is sparse.

An exact factor of the posterior's precision A would fill in. This K keeps the prior's pattern, and
has KᵀK ≈ A (compare Schäfer, Katzfuss and Owhadi, 2021). All other coefficients are the border of
`bordered_cholesky.py`. Conjugate gradients from zero find their coupling W and the mean, so both
are functions of θ alone. With Ã = K⁻ᵀ A K⁻¹, the border's precision along ``z₁ = -W border`` is

    D - CᵀW - Wᵀ(C - ÃW),    where C is what W would be if K were exact.

That is positive definite for any W.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pymc_pcn.maps.design import Design
from pymc_pcn.maps.field_map import FieldMap, Parts
from pymc_pcn.maps.inverses import TriangularInverse
from pymc_pcn.numerics import row_factor
from pymc_pcn.numerics.lanes import LANES
from pymc_pcn.references.bordered_cholesky import MAX_COUPLINGS, BorderedCholesky
from pymc_pcn.references.dense_cholesky import DenseCholesky, factor_of
from pymc_pcn.references.gram import against, gram
from pymc_pcn.references.measure import INDIRECT, STREAMING, Cost
from pymc_pcn.references.quadratic import Quadratic

# Of pairs of entries in a row of the prior's factor. With fewer an exact factor is quick, and with
# four times as many it is not worth analysing.
LEAST_PRODUCTS = 2**19
MEAN_ERROR = 0.03  # squared, in deviations
COUPLING_ERROR = 0.1  # as a share of the border's precision, summed over its directions
MOST_STEPS = 30


class IncompleteCholesky(BorderedCholesky):
    name = "incomplete_cholesky"
    is_exact = False

    def __init__(self, quadratic: Quadratic, field_map: FieldMap) -> None:
        if (parts := _parts_of(field_map)) is None or (design := parts.effects.design) is None:
            raise np.linalg.LinAlgError("the field map no longer has a sparse root")
        self.parts, self.border = parts, parts.border
        self.inner = inner = _Effects(quadratic, design, parts.effects.shared)
        self.coupling, self._factor = np.empty((0, parts.effects.n_modes)), np.empty((0, 0))
        if parts.border.n_modes:
            self._couple(quadratic, inner)
        narrowing = 1 / self._factor.diagonal()
        self.narrowing = np.concatenate([inner.narrowing, narrowing])
        self.log_determinant = inner.log_determinant + float(np.log(narrowing).sum())

        def pulled_back(y: np.ndarray, border: np.ndarray, force: np.ndarray) -> np.ndarray:
            pulls = y + design.markov_adjoint(force), border + self.border.adjoint(force)
            return self.markov_pull_back(*pulls)

        def precision_times(z: np.ndarray) -> np.ndarray:
            y, border = self.shifts(z)
            force = quadratic.curved(design.markov_apply(y) + self.border.apply(border))
            return pulled_back(design.gradient_in_markov(design.from_markov(y)), border, force)

        pull = pulled_back(np.zeros(1), np.zeros(1), quadratic.force(field_map.offset))
        self._middle = _solved(precision_times, pull, lambda _, left: left @ left < MEAN_ERROR)
        self.mean = self.point(np.zeros(field_map.n_modes))[0]

    def _couple(self, quadratic: Quadratic, inner: "_Effects") -> None:
        count = self.border.n_modes
        spare = 0, -count % LANES  # modes that nothing reads
        first = inner.solved(np.pad(against(inner.rows, self.border), [(0, 0), spare]), True)
        own = np.pad(gram(quadratic, self.border), spare)
        own = np.triu(own) + np.triu(own, 1).T

        def is_near(x: np.ndarray, left: np.ndarray) -> bool:
            schur = own - first.T @ x - x.T @ left
            self._factor = factor_of(schur[:count, :count].copy())
            errors = np.linalg.solve(schur + np.eye(len(own)), left.T @ left)
            return np.trace(errors) < COUPLING_ERROR

        self.coupling = _solved(inner.whitened_precision_times, first, is_near)[:, :count].T.copy()

    @classmethod
    def cost(cls, field_map: FieldMap, rank: int | None) -> Cost | None:
        if rank is not None or (parts := _parts_of(field_map)) is None:
            return None
        assert parts.effects.design is not None
        (n, width), k = _inverse_of(parts.effects.design).nodes.shape, parts.border.n_modes
        border = DenseCholesky.cost(parts.border, None) if k else Cost(0, 0)
        if border is None or n * k > MAX_COUPLINGS:
            return None
        solve = 4 * INDIRECT * n * width + 2 * STREAMING * n * k
        coupling = 3 * n * k * (4 * STREAMING * width + 6 * k)
        factor = INDIRECT * n * width**2 / 2 + 6 * solve + coupling + border.factor
        return Cost(factor, solve + border.solve, 3 * border.overhead, border.gram)

    @classmethod
    def is_alone(cls, field_map: FieldMap) -> bool:
        return _largest(field_map)[0] >= 4 * LEAST_PRODUCTS and bool(cls.cost(field_map, None))


def _largest(field_map: FieldMap) -> tuple[int, slice]:
    """The products and the coefficients of the largest field that has such a factor."""
    found = [
        (stage.nodes.size * stage.nodes.shape[1], term.inputs)
        for term in field_map.terms
        for stage in term.stages[:1]
        if isinstance(stage, TriangularInverse) and stage.n_copies == 1
    ]
    return max(found, key=lambda pair: pair[0], default=(0, slice(0)))


def _parts_of(field_map: FieldMap) -> Parts | None:
    count, span = _largest(field_map)
    if count < max(LEAST_PRODUCTS, 1):
        return None
    is_border = np.ones(field_map.n_modes, bool)
    is_border[span] = False
    parts = field_map.split(("incomplete", span.start), lambda: is_border)
    design = parts.effects.design
    return parts if design and len(design.spans) == 1 and not len(design.wide) else None


def _inverse_of(design: Design) -> TriangularInverse:
    inverse = design.spans[0].inverse
    assert isinstance(inverse, TriangularInverse)
    return inverse


class _Effects:
    """The field's part. Its z is in the order of the factor's rows, which keeps memory local."""

    def __init__(self, quadratic: Quadratic, design: Design, shared: dict) -> None:
        self.design, inverse = design, _inverse_of(design)
        if shared.get("pattern", [None])[0] is not inverse.nodes:
            ranks = np.argsort(inverse.nodes[:, 0]).astype(np.int32)
            nodes = ranks[inverse.nodes]
            shared["pattern"] = inverse.nodes, ranks, nodes, row_factor.places_of_pairs(nodes)
        _, self._ranks, self._nodes, places = shared["pattern"]
        self._order, self._prior = np.ascontiguousarray(inverse.nodes[:, 0]), inverse.table
        self.rows, self._curvature = (quadratic.weight * x for x in self._products(quadratic))
        diagonal = self._curvature.diagonal().clip(0)
        self._table = row_factor.incomplete_factor(self._prior, places, diagonal)
        self.narrowing = self._prior[:, 0] / self._table[:, 0]
        self.log_determinant = float(np.log(self.narrowing).sum())
        self.n_informed = min(-2 * self.log_determinant, diagonal.size)

    def _products(self, quadratic: Quadratic) -> tuple[sparse.csr_array, sparse.csr_array]:
        """SᵀH and SᵀHS, without the weight. Most θ leave S as it is."""
        key, kept = (self._order, *self.design.entries), quadratic.cache.get("incomplete")
        if kept is None or not all(map(np.array_equal, key, kept[0])):
            basis = self.design.matrix.T.tocsr()[self._order]
            own = (
                quadratic.matrix if quadratic.is_coupled else sparse.diags_array(quadratic.diagonal)
            )
            rows = basis @ own
            kept = quadratic.cache["incomplete"] = key, (rows, rows @ basis.T)
        return kept[1]

    def solved(self, columns: np.ndarray, is_transposed: bool) -> np.ndarray:
        """In place."""
        row_factor.sweep_columns(self._nodes, self._table, columns, True, is_transposed)
        return columns

    def whitened_precision_times(self, columns: np.ndarray) -> np.ndarray:
        y = self.solved(columns.copy(), False)
        found = self._curvature @ y
        for is_transposed in (False, True):
            row_factor.sweep_columns(self._nodes, self._prior, y, False, is_transposed)
        found += y
        return self.solved(found, True)

    def _swept(self, rows: np.ndarray, is_solve: bool, is_transposed: bool) -> np.ndarray:
        rows = np.ascontiguousarray(rows)
        vectors = rows.reshape(-1, self._order.size)
        row_factor.sweep(self._nodes, self._table, vectors, is_solve, is_transposed)
        return rows

    def markov_shift(self, z: np.ndarray) -> np.ndarray:
        return self._swept(z.copy(), True, False).take(self._ranks, -1)

    def markov_pull_back(self, gradient: np.ndarray) -> np.ndarray:
        return self._swept(gradient.take(self._order, -1), True, True)

    def whiten(self, coeffs: np.ndarray) -> np.ndarray:
        return self._swept(self.design.to_markov(coeffs)[self._order], False, False)


def _solved(
    multiply: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    is_near: Callable[[np.ndarray, np.ndarray], bool],
) -> np.ndarray:
    """By conjugate gradients. Columns share their steps, so a sum of them that is zero stays so."""
    x, left, direction = np.zeros_like(right), right.copy(), right.copy()
    squares = np.vdot(left, left)
    for _ in range(MOST_STEPS):
        image = multiply(direction)
        if not (bend := np.vdot(direction, image)) > 0 and squares:
            raise np.linalg.LinAlgError("the precision of the reference is not positive definite")
        step = squares / (bend or 1)
        x += step * direction
        left -= step * image
        if is_near(x, left):
            break
        last, squares = squares, np.vdot(left, left)
        direction *= squares / last
        direction += left
    return x

"""The Jacobian of an affine vector as a sum of matrix products, in the field's own coordinates.

Those coordinates x start as the coefficients ξ, and change in two ways that keep the matrices
sparse. Noise that passes through R⁻¹ gives way to the Markov field that it makes. And a wide sum,
such as an effect's mean, becomes one more coordinate, with a constraint that ties it to the rest.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from pymc_pcn.tapes.algebra import Dense, Matrix, Sparse
from pymc_pcn.tapes.roots import Recursion, Root
from pymc_pcn.tapes.summands import ONE, Operator, Summand, merged, pulled_back
from pymc_pcn.tapes.vector import (
    Untapeable,
    Vector,
    constant,
    in_order,
    joined,
    scatter,
    total,
    unary,
)

NARROW = 16  # a sum of more values than this may become a coordinate
MOST_DENSE = 2**24  # entries of a solve or a fast transform that has to be multiplied out


class Change(NamedTuple):
    """``x[columns]`` becomes ``R⁻¹ (scales * x[columns])``."""

    columns: np.ndarray
    scales: Vector
    root: Root
    field: Vector | None  # on the tape, if it is exactly that


class Jacobian:
    """Of `field` in `coeffs`, for the variables with these `spans`. Unless `is_sparse`, x is ξ."""

    def __init__(
        self, field: Vector, coeffs: Vector, spans: Sequence[slice], is_sparse: bool
    ) -> None:
        self.coeffs, self.size, self._is_sparse = coeffs, coeffs.size, is_sparse
        self.changes: list[Change] = []
        self._sums: list[Summand] = []  # whose rows, in turn, are the coordinates past ξ's
        own = [Summand(np.arange(span.start, span.stop), origin=span.start) for span in spans]
        self.is_included = np.zeros(coeffs.size, bool)
        for span in spans:
            self.is_included[span] = True
        found = {coeffs: [x.then(Sparse.selection(x.columns, self.size).T) for x in own]}
        for y in in_order([field], lambda y: y.args[y.op == "solved" :]):
            parts = [
                self._through(y, place, summand)
                for place, x in enumerate(y.args)
                for summand in found.get(x, ())
            ]
            if summands := [x for part in parts for x in part if x.columns.size]:
                found[y] = merged([self._current(x) for x in summands])
        self.summands = [self._current(x) for x in found.get(field, ())]

    def _through(self, y: Vector, place: int, x: Summand) -> list[Summand]:
        if y.op in ("add", "sub", "mul", "div"):
            if y.args[place].size < y.size:
                x = x.then(Sparse.selection(np.zeros(y.size, int), 1))
            if y.op in ("add", "sub"):
                return [x._replace(factor=-x.factor) if y.op == "sub" and place else x]
            by = y.args[1 - place] if y.op == "mul" else 1 / y.args[1]
            if by.number is not None:
                return [x._replace(factor=x.factor * by.number)]
            return [x._replace(scale=x.scale * by) if by.size == 1 else x.then(Sparse.diagonal(by))]
        if y.op == "solved":
            return [self._solved(y, self._current(x))]
        if y.op == "foreign" and (act := getattr(y.detail[0], "act", None)):
            return [self._by_operator(x, Operator(act, (y.size, y.args[0].size)))]
        if y.op == "matmul" and not self._is_sparse and y.detail[2 * place] > 1:
            shape = y.size, y.args[place].size
            return [x.then(Operator(partial(_through_product, y, place), shape))]
        matrix = _matrix_of(y, place)
        if self._is_sparse and isinstance(matrix, Sparse):
            return self._by_sums(x, matrix.part(x.rows_reached()[matrix.columns]))
        return [x.then(matrix)]

    def _by_sums(self, x: Summand, matrix: Sparse) -> list[Summand]:
        """A sum is worth a constraint if it has more values than there are such sums."""
        widths = np.bincount(matrix.rows, minlength=matrix.shape[0])
        n_as_wide = widths.size - np.sort(widths).searchsorted(widths)
        is_wide = widths > np.maximum(n_as_wide, NARROW)
        is_wide &= widths > widths[~is_wide].max(initial=0)
        if not is_wide.any() or not all(isinstance(stage, Sparse) for stage in x.stages):
            return [x.then(matrix)]
        wide = Sparse.selection(np.flatnonzero(is_wide), widths.size)
        self._sums.append(x._replace(scale=ONE, factor=1.0).then(wide @ matrix))
        columns = self.size + np.arange(wide.shape[0])
        self.size += columns.size
        narrow = [] if is_wide[matrix.rows].all() else [x.then(matrix.part(~is_wide[matrix.rows]))]
        return [x._replace(columns=columns, stages=(wide.T,)), *narrow]

    def _solved(self, y: Vector, x: Summand) -> Summand:
        root, first, is_own = y.detail[0], x.first, (x.columns < self.coeffs.size).all()
        if self._is_sparse and is_own and len(x.stages) < 2 and isinstance(first, Sparse):
            order = np.argsort(first.rows)
            rows, columns = first.rows[order], x.columns[first.columns[order]]
            noise = y.args[1]
            is_plain = self.coeffs[columns] is noise and not self._is_changed(columns)
            own = root if is_plain else _restricted(root, rows) if first.is_thin else None
            if own is not None:
                field = y if is_plain and own.matrix is None else None
                self.changes.append(Change(columns, first.values[order], own, field))
                stages = (Sparse.selection(rows, y.size).T,)
                return x._replace(columns=columns, stages=stages, n_changes=len(self.changes))
        return self._by_operator(x, Operator(root.solve, (y.size, y.size)))

    def _by_operator(self, x: Summand, operator: Operator) -> Summand:
        if not self._is_sparse:
            return x.then(operator)
        (m, n), reached = operator.shape, np.flatnonzero(x.rows_reached())
        if reached.size * max(m, n) > MOST_DENSE:
            raise Untapeable("a solve or a transform would make its precision dense")
        units = Sparse.selection(reached, n)
        images = operator.act(constant(units.as_scipy().toarray()), False)
        return x.then(units).then(Dense(images, (reached.size, m)).T)

    def _is_changed(self, columns: np.ndarray) -> bool:
        return any(np.isin(columns, change.columns).any() for change in self.changes)

    def _current(self, x: Summand) -> Summand:
        """In the coordinates as they are now."""
        for columns, scales, root, _ in self.changes[x.n_changes :]:
            if (is_changed := np.isin(x.columns, columns)).any():
                if root.matrix is None:
                    raise Untapeable("it reads both a Markov field and the noise behind it")
                places = np.zeros(self.size, int)
                places[columns] = np.arange(columns.size)
                rows, others = np.flatnonzero(is_changed), np.flatnonzero(~is_changed)
                undo = Sparse.diagonal(1 / scales) @ root.matrix
                undo = Sparse.selection(places[x.columns[rows]], columns.size) @ undo
                first = Sparse(
                    joined([undo.values, constant(np.ones(others.size))]),
                    (x.columns.size, columns.size + others.size),
                    np.r_[rows[undo.rows], others],
                    np.r_[undo.columns, columns.size + np.arange(others.size)],
                )
                start = x._replace(columns=np.r_[columns, x.columns[others]], stages=())
                x = reduce(Summand.then, [first, *x.stages], start)
        return x._replace(n_changes=len(self.changes))

    def priors(self) -> list[tuple[Summand, Sparse]]:
        """Pairs (S, Q), for which the sum of Sᵀ Q S is the prior precision of x."""
        found, is_white = [], np.ones(self.coeffs.size, bool)
        for count, (columns, _, root, _) in enumerate(self.changes, 1):
            if root.matrix is None:
                found.append((Summand(columns, n_changes=count), root.precision))
            elif (own := columns[is_white[columns]]).size:
                found.append((Summand(own), Sparse.identity(own.size)))
            is_white[columns] = False
        if is_white.any():
            found.append((Summand(np.flatnonzero(is_white)), Sparse.identity(int(is_white.sum()))))
        return [(self._current(x), precision) for x, precision in found]

    def constraints(self) -> Dense:
        """C, with C x = 0."""
        count, parts, row = self.size - self.coeffs.size, [], 0
        for x in map(self._current, self._sums):
            height = x.stages[-1].shape[0]
            rows = x.pulled_back(Dense(constant(np.eye(height)), (height, height)))
            parts.append(
                (rows.by_rows(), (row + np.arange(height))[:, None] * self.size + x.columns)
            )
            row += height
        own = np.arange(count) * (self.size + 1) + self.coeffs.size
        values = scatter(count * self.size, [*parts, (constant(-np.ones(count)), own)])
        return Dense(values, (count, self.size))

    def pulled_back(self, rows: Dense) -> Dense:
        """``rows`` times it."""
        return pulled_back(rows, self.summands, self.size)

    def coordinates(self, coeffs: Vector) -> Vector:
        """x from ξ."""
        for columns, scales, root, _ in self.changes:
            coeffs = _with(coeffs, columns, root.solve(scales * coeffs[columns]))
        for x in map(self._current, self._sums):
            rows = Dense(coeffs[x.columns], (x.columns.size, 1))
            coeffs = joined([coeffs, reduce(lambda v, stage: stage @ v, x.stages, rows).values])
        return coeffs

    def replacements(self, x: Vector) -> dict[Vector, Vector]:
        """ξ from x, and the Markov fields, which then need no solve."""
        found: dict[Vector, Vector] = {}
        x = x[: self.coeffs.size]
        for columns, scales, root, field in reversed(self.changes):
            found |= {field: x[columns]} if field else {}
            x = _with(x, columns, root.times(x[columns]) / scales)
        return found | {self.coeffs: x}

    @property
    def log_determinant(self) -> Vector:
        """Of ξ in x."""
        logs = (
            x.root.log_determinant - total(unary("log", unary("abs", x.scales)))
            for x in self.changes
        )
        return sum(logs, constant(0.0))


def _with(x: Vector, places: np.ndarray, values: Vector) -> Vector:
    others = np.setdiff1d(np.arange(x.size), places)
    runs = np.split(others, np.flatnonzero(np.diff(others) > 1) + 1)
    return scatter(
        x.size,
        [(values, places), *((x[own], own) for own in (runs if len(runs) < 3 else [others]))],
    )


def _restricted(root: Root, rows: np.ndarray) -> Root | None:
    """A recursion on only these rows, if noise in them reaches no others."""
    if not isinstance(root, Recursion):
        return None
    lags, places = root.lags, np.full(root.lags.shape[0], -1)
    places[rows] = np.arange(rows.size)
    lags = lags.part(places[lags.columns] >= 0)
    if (places[lags.rows] < 0).any():
        return None
    return Recursion(Sparse(lags.values, (rows.size,) * 2, places[lags.rows], places[lags.columns]))


def _through_product(y: Vector, place: int, rows: Vector, is_transposed: bool) -> Vector:
    """`rows` times the Jacobian of a product of matrices, in one product for all of them."""
    assert is_transposed
    m, k, n, *flags = y.detail
    a, b = Dense(y.args[0], (m, k), flags[0]), Dense(y.args[1], (k, n), flags[1])
    count = rows.size // y.size
    if place:
        rows = rows[np.arange(rows.size).reshape(count, m, n).swapaxes(1, 2)]
    pulled = Dense(rows, (count * n, m)) @ a if place else Dense(rows, (count * m, n)) @ b.T
    places = pulled.places.reshape(count, -1, k)
    return pulled.values[places.swapaxes(1, 2) if bool(place) != flags[place] else places]


def _matrix_of(y: Vector, place: int) -> Matrix:
    """Of an operation, in this argument."""
    shape = y.size, y.args[place].size
    if y.op == "gather":
        return Sparse.selection(y.detail[0], shape[1])
    if y.op in ("scatter", "total"):
        return Sparse.selection(y.detail[place] if y.detail else np.zeros(shape[1], int), y.size).T
    other = y.args[1 - place] if len(y.args) == 2 else None
    if y.op == "contract" and other is not None and not y.detail[2]:
        (i, j, k), width = y.detail[0][..., None], y.detail[1]
        across = np.arange(width)
        rows, j, k = (
            x.ravel() for x in np.broadcast_arrays(i * width + across, j, k * width + across)
        )
        return Sparse(other[j], shape, rows, k) if place else Sparse(other[k], shape, rows, j)
    if y.op != "matmul" or other is None:
        raise Untapeable(f"its field is not affine in a {y.op!r}")
    m, k, n, *flags = y.detail
    a, b = Dense(y.args[0], (m, k), flags[0]), Dense(y.args[1], (k, n), flags[1])
    if (n if place else m) == 1:
        return a if place else b.T
    if m * k * n > MOST_DENSE:
        raise Untapeable("a product of matrices would make its precision dense")
    places = np.arange(m * n).reshape(m, 1, n)
    rows, j, k = (x.ravel() for x in np.broadcast_arrays(places, a.places[..., None], b.places))
    return Sparse(other[j], shape, rows, k) if place else Sparse(other[k], shape, rows, j)

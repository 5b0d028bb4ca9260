"""Gradients by the reverse mode. They are on the tape too, so they have gradients themselves.

A zero cotangent outweighs an infinite slope, so a branch that is not taken leaves no NaN.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_pcn.numerics.sparse_pattern import Pattern, dense_pattern
from pymc_pcn.tapes.algebra import Dense, solve
from pymc_pcn.tapes.vector import (
    Vector,
    binary,
    constant,
    contract,
    in_order,
    node,
    scatter,
    spread,
    total,
    unary,
    zeros,
)

_GAUSS = 2 / math.sqrt(math.pi)
# The slope of y = f(x), from x and y.
_SLOPES: dict[str, Callable[[Vector, Vector], Vector]] = {
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (x + 1),
    "expm1": lambda x, y: unary("exp", x),
    "softplus": lambda x, y: unary("sigmoid", x),
    "sigmoid": lambda x, y: y * unary("sigmoid", -x),
    "lgamma": lambda x, y: unary("digamma", x),
    "digamma": lambda x, y: unary("trigamma", x),
    "sqrt": lambda x, y: 0.5 / y,
    "abs": lambda x, y: binary("less", 0, x) - binary("less", x, 0),
    "tanh": lambda x, y: 1 - y * y,
    "sin": lambda x, y: unary("cos", x),
    "cos": lambda x, y: -unary("sin", x),
    "erf": lambda x, y: unary("exp", -(x * x)) * _GAUSS,
    "erfc": lambda x, y: unary("exp", -(x * x)) * -_GAUSS,
    "erfcx": lambda x, y: x * y * 2 - _GAUSS,
}
# The slopes of y = f(a, b) in a and in b.
_PARTIALS: dict[str, Callable[[Vector, Vector, Vector, int], Vector | float]] = {
    "add": lambda a, b, y, place: 1.0,
    "sub": lambda a, b, y, place: -1.0 if place else 1.0,
    "mul": lambda a, b, y, place: a if place else b,
    "gated": lambda a, b, y, place: a if place else _if_finite(b),
    "div": lambda a, b, y, place: -(y / b) if place else 1 / b,
    "max": lambda a, b, y, place: binary("less", a, b) if place else binary("at_most", b, a),
    "pow": lambda a, b, y, place: (
        binary("gated", y, unary("log", a)) if place else b * binary("pow", a, b - 1)
    ),
}


def _if_finite(x: Vector) -> Vector:
    return binary("keep", binary("less", unary("abs", x), np.inf), x)


def gradient(value: Vector, inputs: Vector) -> Vector:
    """Of a scalar. The cotangents on the way may be one number that stands for all."""
    order, moving = in_order([value], lambda x: () if x is inputs else x.args), {inputs}
    for x in order:
        if not moving.isdisjoint(x.args):
            moving.add(x)
    pulled: dict[Vector, list[Vector]] = {value: [constant(1.0)]}
    for y in reversed(order):
        if y is inputs or y not in pulled:
            continue
        cotangent = _summed(pulled.pop(y))
        for place, x in enumerate(y.args):
            if x in moving and (found := _pull_back(y, cotangent, place)) is not None:
                pulled.setdefault(x, []).append(found)
    return spread(_summed(pulled.get(inputs, [zeros(1)])), inputs.size)


def _summed(parts: list[Vector]) -> Vector:
    """Pieces are put in one vector, and not each in its own."""
    pieces = [x for x in parts if x.op == "scatter"]
    others = sorted((x for x in parts if x.op != "scatter"), key=lambda x: (x.level, x.size))
    if pieces:
        placed = [pair for x in pieces for pair in zip(x.args, x.detail, strict=True)]
        others.append(scatter(pieces[0].size, placed))
    return sum(others[1:], others[0])


def _pull_back(y: Vector, cotangent: Vector, place: int) -> Vector | None:
    x = y.args[place]
    if y.op in _SLOPES:
        found = binary("gated", cotangent, _SLOPES[y.op](x, y))
    elif y.op in _PARTIALS:
        found = binary("gated", cotangent, _PARTIALS[y.op](y.args[0], y.args[1], y, place))
    elif y.op in ("keep", "drop") and place:
        found = binary(y.op, y.args[0], cotangent)
    elif y.op == "total":
        return cotangent
    elif y.op in _RULES:
        return _RULES[y.op](y, spread(cotangent, y.size), place)
    else:
        return None
    return found if x.size == y.size else total(spread(found, y.size))


def _of_contract(y: Vector, cotangent: Vector, place: int) -> Vector:
    (a, b), ((i, j, k), width, is_dots) = y.args, y.detail
    if place and not is_dots:
        return contract(a, cotangent, (k, j, i), b.size, width)
    if place:
        return contract(cotangent, a, (k, i, j), b.size, width)
    return contract(cotangent, b, (j, i, k), a.size, width, not is_dots)


def _of_matmul(y: Vector, cotangent: Vector, place: int) -> Vector:
    m, k, n, *flags = y.detail
    a, b = Dense(y.args[0], (m, k), flags[0]), Dense(y.args[1], (k, n), flags[1])
    left, right = (a.T, Dense(cotangent, (m, n))) if place else (Dense(cotangent, (m, n)), b.T)
    return (right.T @ left.T if flags[place] else left @ right).values


def _of_cholesky(y: Vector, cotangent: Vector, place: int) -> Vector:
    """As for a sparse factor, whose narrow blocks take a quarter of the work of whole solves."""
    [n] = y.detail
    pattern = dense_pattern(n)
    places, columns, rows = _entries_of(pattern)
    packing = np.ones(pattern.n_entries, int)  # a block's unused places get a zero of the factor's
    packing[places] = rows * n + columns
    found = node("pull_back_factor", [y[packing], cotangent[packing]], packing.size, pattern)
    return scatter(n * n, [(found[places] * (2.0 - (rows == columns)), packing[places])])


def _of_solve(y: Vector, cotangent: Vector, place: int) -> Vector:
    n, count, is_transposed = y.detail
    pulled = solve(Dense(y.args[0], (n, n)), Dense(cotangent, (n, count)), not is_transposed)
    if place:
        return pulled.values
    left, right = (Dense(y, (n, count)), pulled)[:: 1 if is_transposed else -1]
    return (left @ right.T).values * -np.tri(n)


def _outer(left: Vector, right: Vector, triples: tuple, n: int, size: int) -> Vector:
    """``out[i] = Σ left[j] right[k]``, over the runs of n values in the two."""
    count = left.size // n
    left, right = (Dense(x, (count, n)).T.by_rows() for x in (left, right))
    return contract(left, right, triples, size, count, True)


def _of_recur(y: Vector, cotangent: Vector, place: int) -> Vector:
    lags, (triples, n) = y.args[0], y.detail
    pulled = node("recur", [lags, cotangent], y.size, triples[::-1, ::-1], n)
    rows, own, columns = triples
    return pulled if place else _outer(pulled, y, (own, rows, columns), n, lags.size)


def _entries_of(pattern: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The place of each entry of R, its row and its column."""
    widths = np.diff(pattern.firsts)
    nodes = np.repeat(np.arange(widths.size), np.diff(pattern.starts))
    down, across = np.divmod(np.arange(nodes.size) - pattern.starts[nodes], widths[nodes])
    earlier, later = pattern.firsts[nodes] + across, pattern.rows[pattern.row_starts[nodes] + down]
    places = np.flatnonzero(earlier <= later)
    return places, pattern.order[earlier[places]], pattern.order[later[places]]


def _of_sweep(y: Vector, cotangent: Vector, place: int) -> Vector:
    (factor, x), (pattern, is_solve, is_transposed) = y.args, y.detail
    pulled = node("sweep", [factor, cotangent], y.size, pattern, is_solve, not is_transposed)
    if place:
        return pulled
    left, right = ((-pulled, y) if is_solve else (cotangent, x))[:: -1 if is_transposed else 1]
    return _outer(left, right, _entries_of(pattern), pattern.order.size, factor.size)


def _of_factorise(y: Vector, cotangent: Vector, place: int) -> Vector:
    [pattern], counts = y.detail, np.full(y.size, 2.0)
    counts[pattern.diagonal] = 1
    return node("pull_back_factor", [y, cotangent], y.size, pattern) * counts


def _of_peak(y: Vector, cotangent: Vector, place: int) -> Vector:
    [x], [index] = y.args, y.detail
    is_peak = binary("equal", y[index], x)
    return is_peak * (cotangent / scatter(y.size, [(is_peak, index)]))[index]


_RULES: dict[str, Callable[[Vector, Vector, int], Vector | None]] = {
    "gather": lambda y, cotangent, place: scatter(y.args[0].size, [(cotangent, y.detail[0])]),
    "scatter": lambda y, cotangent, place: cotangent[y.detail[place]],
    "solved": lambda y, cotangent, place: None if place else cotangent,
    "foreign": lambda y, cotangent, place: y.detail[0].pull_back(y.args, cotangent, place),
    "peak": _of_peak,
    "contract": _of_contract,
    "matmul": _of_matmul,
    "lower_matmul": _of_matmul,
    "cholesky": _of_cholesky,
    "solve": _of_solve,
    "recur": _of_recur,
    "sweep": _of_sweep,
    "factorise": _of_factorise,
}

"""Each operation of a tape against NumPy, and its gradients against differences."""

import numpy as np
import pytest
from scipy import sparse, special

from pymc_pcn.tapes import algebra, interpreter
from pymc_pcn.tapes.algebra import Dense, Sparse
from pymc_pcn.tapes.derivatives import gradient
from pymc_pcn.tapes.program import ATTEMPT, Program, Routine
from pymc_pcn.tapes.roots import DenseRoot, Recursion, SparseRoot, root_of
from pymc_pcn.tapes.vector import (
    Level,
    binary,
    constant,
    foreign,
    joined,
    leaf,
    node,
    replaced,
    scatter,
    total,
    unary,
    where,
    zeros,
)

RNG = np.random.default_rng(0)
EXTREMES = [
    0.0,
    5e-324,
    1e-310,
    1e-20,
    1,
    7.999,
    8,
    24.9,
    25.1,
    709.7,
    710,
    745,
    746,
    1e200,
    np.inf,
]
ARGUMENTS = np.r_[EXTREMES, np.geomspace(1e-3, 700, 300)]
UNARY = {
    **{name: getattr(np, name) for name in ("exp", "log", "log1p", "sqrt", "abs", "expm1", "tanh")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "erfcx", "digamma")},
    "sin": np.sin,
    "cos": np.cos,
    "floor": np.floor,
    "softplus": lambda x: np.logaddexp(0, x),
    "sigmoid": special.expit,
    "lgamma": special.gammaln,
    "trigamma": lambda x: special.polygamma(1, x),
}


def evaluate(output, inputs, values):
    out = np.empty(output.size)
    Program({"only": Routine(inputs, zeros(1), output)}).run("only", np.array(values, float), out)
    return out


def test_every_function_is_listed():
    assert set(UNARY) == set(interpreter.NAMES[interpreter.EXP : interpreter.FLOOR + 1])


@pytest.mark.parametrize("name", UNARY)
@np.errstate(all="ignore")
def test_a_function_is_accurate_to_its_extremes(name):
    values = np.r_[ARGUMENTS, -ARGUMENTS, np.nan]
    if "gamma" in name:  # only of the arguments that a density gives them
        values = np.r_[ARGUMENTS[(ARGUMENTS > 1e-100) & (np.inf > ARGUMENTS)], np.nan]
        values = np.r_[values, -0.3, -7.5] if name == "lgamma" else values
    x = leaf(values.size, Level.FIELD)
    atol = 1e-14 if "gamma" in name else 1e-300
    found = evaluate(unary(name, x), x, values)
    np.testing.assert_allclose(found, UNARY[name](values), rtol=1e-12, atol=atol)


@np.errstate(all="ignore")
def test_a_power_is_accurate_to_its_extremes():
    bases = [0, 1e-300, 0.3, 1, 2, 1e20, np.inf, -0.3, -1, -2, np.nan]
    a, b = np.meshgrid(bases, [0, 0.7, 1, 4, 7, 900, np.inf, -0.7, -2, -3, -np.inf, np.nan])
    x = leaf(2 * a.size, Level.FIELD)
    found = evaluate(binary("pow", x[: a.size], x[a.size :]), x, np.r_[a.ravel(), b.ravel()])
    np.testing.assert_allclose(found, (a**b).ravel(), rtol=1e-12, atol=1e-300)


def banded(x, n, reach):
    """A positive definite matrix whose entries are among `x`, and one triangle of it."""
    rows, columns = np.nonzero(np.tri(n) - np.tri(n, k=-reach) + np.eye(n)[-1:].T)
    values = x[RNG.integers(x.size, size=rows.size)] * 0.1 + 9.0 * (rows == columns)
    return Sparse(values, (n, n), rows, columns)


def through(root, x, n):
    rows = x[np.arange(2 * n) % x.size]
    one = [root.times(rows[:n]), root.solve(rows[:n]), root.solve(rows[:n], True)]
    return joined([*one, root.solve(rows), root.solve(rows, True), root.log_determinant])


def sparse_factor(x):
    root = root_of([banded(x, 150, 3)], 150)
    assert isinstance(root, SparseRoot)
    return through(root, x, 150)


def dense_factor(x):
    root = root_of([banded(x, 40, 40)], 40)
    assert isinstance(root, DenseRoot)
    return through(root, x, 40)


def products(x):
    a, b, s = Dense(x, (3, 4)), Dense(x * x, (4, 3), True), Sparse.of(RNG.poisson(1, (4, 4)))
    moving = Sparse(x[:5], (4, 4), np.array([0, 0, 2, 3, 3]), np.array([1, 2, 2, 0, 3]))
    lower = algebra.cholesky(Dense((a @ a.T).values + np.eye(3), (3, 3)))
    found = [a @ b, b @ a, a.T @ b.T, a @ s, moving @ b, lower @ a, lower.T @ a]
    vectors = [
        algebra.times(m, x[: m.shape[1]]) for m in (a, b, a.T, lower, lower.T, moving @ moving)
    ]
    return joined([*(m.by_rows() for m in found), *vectors, algebra.dot(x, x)])


GRAPHS = {
    **{name: lambda x, name=name: unary(name, x) for name in UNARY if name != "trigamma"},
    "arithmetic": lambda x: (x[:6] - x[6:]) / x[:1] * x[6:] + binary("pow", x[:6], x[6:]),
    "branches": lambda x: where(binary("less", x, 1), unary("sqrt", 1 - x), binary("max", x, 1.2)),
    "peak": lambda x: node("peak", [x], 3, np.arange(12) % 3),
    "recursion": lambda x: through(
        Recursion(Sparse(x[:5], (6, 6), np.arange(1, 6), np.arange(5))), x, 6
    ),
    "sparse factor": sparse_factor,
    "dense factor": dense_factor,
    "products": products,
}


def differences(output, x, at):
    return [
        (evaluate(output, x, at + h) - evaluate(output, x, at - h))[0] / 2e-6
        for h in 1e-6 * np.eye(12)
    ]


@pytest.mark.parametrize("name", GRAPHS)
def test_its_gradient_matches_differences(name):
    x, at = leaf(12, Level.FIELD), np.linspace(0.3, 1.7, 12)
    y = GRAPHS[name](x)
    value = total(y * RNG.normal(size=y.size))
    slope = gradient(value, x)
    np.testing.assert_allclose(evaluate(slope, x, at), differences(value, x, at), atol=1e-5)
    if "factor" not in name and name not in ("digamma", "products"):
        along = total(slope * np.arange(12.0))
        found = evaluate(gradient(along, x), x, at)
        np.testing.assert_allclose(found, differences(along, x, at), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(("n", "reach"), [(150, 3), (40, 40)])
def test_a_root_is_that_of_its_matrix(n, reach):
    x, at = leaf(12, Level.FIELD), RNG.normal(size=12)
    lower = banded(x, n, reach)
    matrix = sparse.coo_array((evaluate(lower.values, x, at), lower[2:])).toarray()
    matrix, root = matrix + np.tril(matrix, -1).T, root_of([lower], n)
    inverse = root.solve(root.solve(constant(np.eye(n)), True))
    np.testing.assert_allclose(
        evaluate(inverse, x, at).reshape(n, n) @ matrix, np.eye(n), atol=1e-12
    )
    assert 2 * evaluate(root.log_determinant, x, at) == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert np.isnan(evaluate(root.log_determinant, x, at - 200))


@pytest.mark.parametrize(
    "places",
    [np.arange(90) // 30, np.arange(90) % 30 + 2, np.arange(90) * 7 % 11, np.full(90, 4)],
    ids=["sorted groups", "runs", "scattered", "one place"],
)
def test_sums_by_place_and_what_is_read_back(places):
    x, values = leaf(90, Level.FIELD), RNG.normal(size=90)
    sums, expected = scatter(40, [(x, places)]), np.bincount(places, values, 40)
    found = evaluate(joined([sums, sums[places[::-2]]]), x, values)
    np.testing.assert_allclose(found, np.r_[expected, expected[places[::-2]]], atol=1e-12)


@pytest.mark.parametrize("shape", [(3, 4), (4, 3), (2, 6)])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_product_reads_a_transposed_copy_in_any_shape(shape, is_transposed):
    x, values = leaf(12, Level.FIELD), RNG.normal(size=12)
    copied = Dense(Dense(x, (3, 4), True).by_rows(), shape, is_transposed)
    dense = values.reshape(4, 3).T.ravel()[copied.places]
    found = evaluate((copied @ copied.T).values, x, values)
    np.testing.assert_allclose(found, np.ravel(dense @ dense.T))


def test_a_lower_level_is_computed_once_and_a_failed_check_is_tried_again():
    calls, hyper, x = [], leaf(1, Level.HYPER), leaf(2, Level.FIELD)
    slow = foreign(lambda values: calls.append(1) or values, [hyper + ATTEMPT], 1)
    check = unary("log", slow)
    program = Program(
        {
            Level.HYPER: Routine(hyper, check, level=Level.HYPER, check=check),
            "field": Routine(x, total(x * slow)),
        }
    )
    assert program.run(Level.HYPER, np.array([-0.5])) == np.log(0.5) and len(calls) == 2
    assert [program.run("field", np.full(2, k)) for k in (1.0, 3.0)] == [1, 3] and len(calls) == 2
    assert np.isnan(program.run(Level.HYPER, np.array([-5.0])))


def test_equal_expressions_are_one_and_zeros_fall_out():
    x = leaf(3, Level.FIELD)
    assert unary("exp", x * 2)[1:] is unary("exp", 2 * x)[1:]
    assert replaced([total(x * np.arange(3)) + 1], {x: zeros(3)})[0].number == 1


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_wide_matrix_times_its_own_transpose(is_transposed):
    x, values = leaf(5 * 70, Level.FIELD), RNG.normal(size=5 * 70)
    rows = Dense(x, (5, 70), is_transposed)
    matrix = values[rows.places]
    found = evaluate((rows @ rows.T).values, x, values)
    np.testing.assert_allclose(found.reshape(5, 5), matrix @ matrix.T)


@pytest.mark.parametrize("is_triangular", [False, True])
def test_one_triangle_of_a_product_and_its_gradient(is_triangular):
    n, k = 130, 130 if is_triangular else 90
    fixed, weights, x = RNG.normal(size=(k, n)), RNG.normal(size=k), leaf(k, Level.FIELD)
    left, matrix = Dense(constant(fixed), (k, n)), fixed
    if is_triangular:
        square = fixed @ fixed.T + np.eye(n)
        left, matrix = algebra.cholesky(Dense(constant(square), (n, n))), np.linalg.cholesky(square)
    found = algebra.lower_part(left.T @ (Sparse.diagonal(x) @ left))
    assert found.values.args[0].op == "lower_matmul"
    expected = (matrix.T * weights @ matrix)[found.rows, found.columns]
    np.testing.assert_allclose(evaluate(found.values, x, weights), expected, atol=1e-9)
    slopes = np.sum(matrix[:, found.rows] * matrix[:, found.columns], axis=1)
    np.testing.assert_allclose(evaluate(gradient(total(found.values), x), x, weights), slopes)

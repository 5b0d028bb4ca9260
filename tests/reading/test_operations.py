"""Every shortcut gives what PyTensor's own Python code does, on awkward values too."""

import itertools

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor import scalar
from pytensor.tensor.elemwise import Elemwise

from pymc_pcn.symbolic import operations

FLOATS = [np.nan, -np.inf, np.inf, -0.0, 0.0, -1.5, 2.0, 800.0]
VALUES = {
    "float64": FLOATS,
    "float32": FLOATS,
    "int64": [-3, 0, 2],
    "int8": [-128, 0, 3, 100],
    "uint8": [0, 3, 200],
    "bool": [False, True],
}
PAIRS = [(kind, kind) for kind in VALUES] + [
    *itertools.permutations(["float64", "int8"]),
    *[("float32", "float64"), ("int64", "float32"), ("bool", "int8"), ("uint8", "int8")],
]
SCALAR_OPS = {
    str(op): op
    for op in vars(scalar).values()
    if isinstance(op, scalar.ScalarOp)
    and (type(op) in operations._ELEMENTWISE or getattr(op, "nfunc_spec", None))
}


def check(node, *values):
    """Say whether there was something to compare."""
    if (shortcut := operations._shortcut(node)) is None:
        return False
    with np.errstate(all="ignore"):
        try:
            expected = np.asarray(operations._perform(node)(*values))
        except (ValueError, TypeError, ArithmeticError):
            return False
        found = np.asarray(shortcut(*values))
    note = f"{node.op} of {[(v.dtype, v.ndim) for v in node.inputs]}"
    assert (found.shape, found.dtype) == (expected.shape, node.outputs[0].dtype), note
    if found.dtype.kind != "f":
        np.testing.assert_array_equal(found, expected, note)
        return True
    # PyTensor may compute in the precision of a small input, and only then convert.
    is_double = all(v.dtype in ("float64", "int64") for v in (*node.inputs, *node.outputs))
    np.testing.assert_allclose(found, expected, 1e-14 if is_double else 1e-3, err_msg=note)
    if node.op == pt.add and len(values) > 2:
        return True  # three negative zeros add up to 0.0 in PyTensor 2, and to -0.0 in PyTensor 3
    zeros = (expected == 0) & (found == 0)
    np.testing.assert_array_equal(np.signbit(found[zeros]), np.signbit(expected[zeros]), note)
    return True


def like(value):
    return pt.tensor(dtype=value.dtype.name, shape=value.shape)


def kinds_for(op):
    count = op.nfunc_spec[1] if getattr(op, "nfunc_spec", None) else op.nin
    if count == 1:
        return [(kind,) for kind in VALUES]
    if isinstance(op, scalar.Switch):
        return [(condition, *pair) for condition in ("bool", "float64") for pair in PAIRS]
    # Of several small terms, PyTensor's Python code adds two before it widens them, and its
    # compiled code after. So the first two here have the type of the result between them.
    counts = (2, 3) if isinstance(op, scalar.Add | scalar.Mul) else (count,)
    return [(a, *[b] * (n - 1)) for n in counts for a, b in PAIRS]


@pytest.mark.parametrize("name", SCALAR_OPS)
@pytest.mark.filterwarnings("ignore")
def test_elementwise(name):
    op, rng = SCALAR_OPS[name], np.random.default_rng(0)
    for kinds in kinds_for(op):
        # Each input lies along an axis of its own, so all combinations meet by broadcasting.
        grids = np.meshgrid(*(np.array(VALUES[k], k) for k in kinds), indexing="ij", sparse=True)
        picks = [[rng.choice(grid.ravel()) for grid in grids] for _ in range(4)]
        for cases in ([grids], picks):
            try:
                node = Elemwise(op).make_node(*map(like, cases[0]))
            except (TypeError, NotImplementedError, ValueError):
                break  # PyTensor does not take these types
            for values in cases:
                check(node, *values)


def test_every_listed_shortcut_is_compared():
    assert set(operations._ELEMENTWISE) <= set(map(type, SCALAR_OPS.values()))


@pytest.mark.parametrize(
    "x, low, high, expected", [(1, 0, np.nan, 1), (1, np.nan, 0.5, 0.5), (1, 2, 0, 2), (3, 2, 0, 0)]
)
def test_clip_ignores_a_nan_bound_and_tries_the_lower_first(x, low, high, expected):
    node = pt.clip(*pt.dscalars(3)).owner
    assert operations.operation(node)(*np.array([x, low, high], float)) == expected


def test_a_function_of_three_arguments_is_not_folded_like_a_sum():
    node = pt.betaincinv(*pt.dscalars(3)).owner
    assert operations.operation(node)(*np.array([2, 1, 0.25])) == pytest.approx(0.5)


@pytest.mark.parametrize("yes, no", [((3,), (1,)), ((1,), (3,))])
def test_switch_broadcasts_whichever_it_takes(yes, no):
    values = np.array([True]), np.ones(yes), np.zeros(no)
    assert check(pt.switch(*map(like, values)).owner, *values)


@pytest.mark.parametrize("kind", VALUES)
def test_shapes_reductions_and_products(kind):
    rng = np.random.default_rng(0)
    graphs = [
        *(lambda x, o=o: x.dimshuffle(o) for o in [(2, 1, 0), (0, "x", 1, 2), (0, 2), (2, 0)]),
        *(
            lambda x, f=f, axis=axis: f(x, axis=axis)
            for f in (pt.sum, pt.all, pt.any)
            for axis in (None, 0, (0, 2))
        ),
    ]
    for shape in [(3, 1, 2), (0, 1, 2), (1, 1, 1)]:
        value = rng.choice(np.array(VALUES[kind], kind), shape)
        assert sum(check(graph(like(value)).owner, value) for graph in graphs) >= 9
    for item in np.array(VALUES[kind], kind):
        assert check(pt.stack([like(item), like(item)]).owner, item, item)
        for reduce in (pt.sum, pt.all, pt.any):
            check(reduce(like(item)).owner, item)
    for inner in (0, 1, 3):
        left, right = rng.choice(np.array(VALUES[kind], kind), (4, inner)), np.ones((inner, 2))
        assert check(pt.dot(like(left), like(right)).owner, left, right)


@pytest.mark.parametrize("entry", [*FLOATS, 0.5])
@pytest.mark.parametrize("where", [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_cholesky(entry, where):
    matrix = np.array([[2.0, 1], [1, 3]])
    matrix[where] = entry
    check(pt.linalg.cholesky(like(matrix)).owner, matrix)

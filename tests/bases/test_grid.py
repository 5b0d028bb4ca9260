import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pcn as pcn
from pymc_pcn.symbolic.values import evaluate, interpret
from tests.bases.test_base import covariance_of

pytestmark = pytest.mark.filterwarnings("error:.*(off by|object mode)")
slow = pytest.mark.slow
both = pytest.mark.parametrize("family", [pcn.DNABasis, pcn.CirculantBasis])

gp = pm.gp.cov
KERNELS = {
    "scaled": lambda eta, ell: eta**2 * gp.Matern52(2, ls=ell),
    "any-nu": lambda eta, ell: eta**2 * pcn.Matern(2, 1.8, ls=ell),
    "no-density": lambda eta, ell: eta**2 * gp.Matern12(2, ls=ell[0]),
    "sum": lambda eta, ell: eta * gp.ExpQuad(2, ls=ell[0]) + gp.Matern52(2, ls=ell[1]),
    "product": lambda eta, ell: eta * gp.ExpQuad(2, ls=ell[0]) * gp.Matern32(2, ls=ell[1]),
}


def row_of_covariance(basis, parameters):
    """Return a function giving the covariance of the first node with every node."""
    x = pt.vector(shape=(basis.n_modes,))
    first = pt.grad(basis.expand(x).ravel()[0], x)
    function = interpret([x, *parameters], basis.expand(first).ravel())
    return lambda *values: function(np.zeros(basis.n_modes), *values)


def test_dna_is_the_stated_expansion():
    cov, length, q = gp.Matern32(1, ls=0.4), 2.0, 30
    basis = pcn.DNABasis(cov, q + 2, bounds=(0, length), padding=0)
    x, m = np.linspace(0, length, q + 2), np.arange(q + 1)
    density = evaluate(cov.power_spectral_density(np.pi * m[:, None] / length))
    weights = np.sqrt(density / (2 * length))
    modes = [np.full(q + 2, weights[0])]
    for k in m[1:]:
        modes += [np.sqrt(2) * weights[k] * f(np.pi * k * x / length) for f in (np.cos, np.sin)]
    np.testing.assert_allclose(basis.apply(np.eye(2 * q + 1)), modes, atol=1e-12)


def test_darcy_prior_has_the_papers_size():
    assert pcn.DNABasis(0.35 * pcn.Matern(2, nu=2.1, ls=0.3), (34, 34)).n_modes == 4225


def test_circulant_has_one_coefficient_for_each_node_of_the_embedding():
    basis = pcn.CirculantBasis(gp.Matern12(2, ls=0.02), (129, 201))
    assert basis.n_modes == 256 * 400
    assert basis.eigenvalues.sum() == pytest.approx(1, abs=2e-6)


@both
def test_too_little_padding_warns_with_the_true_error(family):
    cov = gp.Matern52(1, ls=1.5)
    with pytest.warns(UserWarning, match="off by up to") as caught:
        basis = family(cov, 20, padding=0)
    error = np.abs(covariance_of(basis) - evaluate(cov(basis.points))).max()
    assert f"{error:.2g}" in str(caught[0].message)
    assert family(cov, 20, padding=20).covariance_error < 1e-4


def test_padding_is_not_spent_on_an_error_that_it_cannot_cure():
    with pytest.warns(UserWarning, match="refine the grid"):
        assert pcn.DNABasis(pcn.Matern(1, 0.5, ls=0.05), 11).n_modes == 19


@slow
def test_padding_stops():
    with pytest.warns(UserWarning, match="negative eigenvalues"):
        assert pcn.CirculantBasis(gp.Matern52(2, ls=30.0), (8, 8)).n_modes <= 64 * 14**2


@both
@pytest.mark.parametrize(
    "label", [k if k in ("scaled", "product") else pytest.param(k, marks=slow) for k in KERNELS]
)
def test_random_parameters(family, label):
    kernel = KERNELS[label]
    with pm.Model():
        eta, ell = pm.HalfNormal("eta"), pm.LogNormal("ell", np.log(0.3), 0.2, shape=2)
    basis = family(kernel(eta, ell), (12, 14))
    with pytest.raises(ValueError, match="needs a fixed covariance"):
        basis.apply(np.zeros(basis.n_modes))

    values = (np.array(1.3), np.array([0.25, 0.35]))
    expected = evaluate(kernel(*map(pt.constant, values))(basis.points))[0]
    tolerance = 0.02 if family is pcn.DNABasis else 1e-3
    found = row_of_covariance(basis, [eta, ell])(*values)
    np.testing.assert_allclose(found, expected, atol=tolerance * expected[0])

    rng = np.random.default_rng(0)
    field = basis.expand(pt.constant(rng.normal(size=basis.n_modes)))
    cost = (field * rng.normal(size=basis.shape)).sum()
    function = interpret([eta, ell], [cost, pt.grad(cost, ell)])
    step = np.array([1e-6, -2e-6])
    difference = function(1.3, values[1] + step)[0] - function(1.3, values[1] - step)[0]
    assert function(*values)[1] @ step == pytest.approx(difference / 2, rel=1e-3)


@both
def test_implausible_range_warns_once_and_keeps_a_finite_gradient(family):
    with pm.Model():
        ell = pm.LogNormal("ell", np.log(0.1), 0.1)
    cov = gp.ExpQuad(1, ls=ell)
    basis = family(cov, 50)
    cost = basis.expand(pt.ones(basis.n_modes)).sum()
    function = interpret([ell], [pt.grad(cost, ell), basis.error_graph()])
    gradient, error = function(0.1)
    assert np.isfinite(gradient)
    assert error < 1e-6
    with pytest.warns(UserWarning, match="off by"):
        function(0.9)
    gradient, error = function(0.9)
    assert np.isfinite(gradient)
    target = np.exp(-0.5 * (basis.points[:, 0] / 0.9) ** 2)
    assert error == pytest.approx(np.abs(row_of_covariance(basis, [ell])(0.9) - target).max())


@slow
def test_embedding_follows_the_prior_and_is_reproducible():
    def size(median):
        with pm.Model():
            ell = pm.LogNormal("ell", pm.Normal("mu", np.log(median), 0.1), 0.3)
            return pcn.CirculantBasis(gp.Matern52(1, ls=ell), 30).n_modes

    assert size(0.05) == 58 < size(1.0) == size(1.0)


def test_flat_prior_uses_its_starting_point():
    with pm.Model():
        basis = pcn.DNABasis(gp.Matern52(1, ls=pm.HalfFlat("ell")), 30)
    assert basis.n_modes == pcn.DNABasis(gp.Matern52(1, ls=1.0), 30).n_modes


@both
def test_follows_set_data(family):
    with pm.Model():
        basis = family(gp.ExpQuad(1, ls=pm.Data("ell", 0.1)), 21)
        row = row_of_covariance(basis, [])
        pm.set_data({"ell": 0.15})
    np.testing.assert_allclose(row(), np.exp(-0.5 * (basis.points[:, 0] / 0.15) ** 2), atol=1e-6)


COV = gp.Matern52(2, ls=0.2)
ROTATED = gp.WarpedInput(2, COV, lambda X, A: pt.dot(X, A), np.array([[1.0, 0.8], [0.0, 1.0]]))


@pytest.mark.parametrize(
    ("cov", "shape", "kwargs", "error", "message"),
    [
        (COV + gp.Linear(2, c=0.0), (8, 8), {}, ValueError, "needs a stationary"),
        (ROTATED, (8, 8), {}, ValueError, "needs a stationary"),
        (np.eye(3), 3, {}, TypeError, "covariance function"),
        (gp.ExpQuad(1, ls=np.nan), 8, {}, ValueError, "NaN"),
        (-1.0 * COV, (8, 8), {}, ValueError, "variance is -1"),
        (COV, 8, {}, ValueError, "input_dim=2"),
        (COV, (8, 1), {}, ValueError, "at least 2"),
        (COV, (8, 8.5), {}, ValueError, "number of nodes"),
        (gp.ExpQuad(4, ls=1.0), (3, 3, 3, 3), {}, ValueError, "1 to 3 axes"),
        (COV, (8, 8), {"bounds": (0, 1)}, ValueError, "each of the 2 axes"),
        (COV, (8, 8), {"bounds": [(0, 1), (1, 1)]}, ValueError, "low < high"),
        (COV, (8, 8), {"padding": -1}, ValueError, "`padding` must"),
        (COV, (8, 8), {"padding": "yes"}, ValueError, "`padding` must"),
        (COV, (8, 8), {"tolerance": 0}, ValueError, "`tolerance` must"),
        (COV, (10**6, 10**6), {}, MemoryError, "coarser grid"),
    ],
)
def test_bad_input(cov, shape, kwargs, error, message):
    with pytest.raises(error, match=message):
        pcn.DNABasis(cov, shape, **kwargs)

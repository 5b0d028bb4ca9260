"""Every basis against the dense covariance, its own adjoint and its own graph."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

import pymc_pcn as pcn
from pymc_pcn.symbolic.linear_map import LinearMap
from pymc_pcn.symbolic.values import evaluate, interpret

pytestmark = pytest.mark.filterwarnings("error:.*(off by|object mode)")

gp = pm.gp.cov


def covariance_of(basis):
    rows = basis.adjoint(np.eye(np.prod(basis.shape)).reshape(-1, *basis.shape))
    return rows @ rows.T


def dense(**kwargs):
    X = np.random.default_rng(0).uniform(size=(25, 2))
    cov = 1.5 * gp.Matern52(2, ls=0.4)
    return pcn.DenseBasis(cov, X, **kwargs), evaluate(cov(X)), 1e-10


def matrix():
    vectors, values = np.random.default_rng(0).normal(size=(7, 3)), np.array([1.0, 3.0, 0.0])
    return pcn.MatrixBasis(vectors, values), vectors * values @ vectors.T, 1e-12


def grid(family, cov, shape, **kwargs):
    basis = family(cov, shape, **kwargs)
    return basis, evaluate(cov(basis.points)), 0.02 if family is pcn.DNABasis else 2e-6


CASES = {"dense": dense, "weighted": lambda: dense(weights=range(1, 26)), "matrix": matrix}
GRIDS = {
    "1d": (2.0 * gp.Matern32(1, ls=0.3), 30, None),
    "1d-fft": (gp.Matern52(1, ls=1.0), 150, [(-1, 2)]),
    "long-range": (gp.ExpQuad(1, ls=2.0), 20, None),
    "2d": (0.5 * pcn.Matern(2, 2.1, ls=[0.5, 0.8]), (9, 14), [(0, 1), (2, 5)]),
    "2d-fft-first": (gp.ExpQuad(2, ls=[0.1, 0.6]), (80, 5), None),
    "2d-fft-last": (gp.ExpQuad(2, ls=[0.6, 0.1]), (5, 80), None),
    "3d": (gp.ExpQuad(3, ls=[0.4, 0.3, 0.25]), (5, 6, 7), None),
    "no-density": (gp.Exponential(2, ls=0.2), (12, 15), None),
    "sum": (gp.Matern52(1, ls=0.1) + 0.3 * gp.ExpQuad(1, ls=0.4), 40, None),
    "plus-constant": (gp.Matern52(1, ls=0.2) + pt.constant(0.7), 40, None),
    "plus-noise": (gp.Matern52(1, ls=0.2) + gp.WhiteNoise(0.3), 40, None),
    "product": (gp.Matern52(1, ls=0.3) * gp.Periodic(1, period=0.37, ls=0.8), 60, None),
    "separable": (
        gp.Matern32(2, ls=0.3, active_dims=[0]) * gp.ExpQuad(2, ls=0.2, active_dims=[1]),
        (10, 12),
        None,
    ),
}
for family in (pcn.DNABasis, pcn.CirculantBasis):
    for label, (cov, shape, bounds) in GRIDS.items():
        CASES[f"{family.__name__}-{label}"] = lambda args=(family, cov, shape), bounds=bounds: grid(
            *args, bounds=bounds
        )


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return CASES[request.param]()


def test_covariance(case):
    basis, expected, tolerance = case
    error = np.abs(covariance_of(basis) - expected).max() / expected.max()
    assert error < tolerance
    if hasattr(basis, "covariance_error"):
        assert basis.covariance_error == pytest.approx(error, abs=1e-6)


def test_adjoint_identity_in_batches(case):
    basis, rng = case[0], np.random.default_rng(1)
    coeffs, field = rng.normal(size=(2, 3, basis.n_modes)), rng.normal(size=(2, 3, *basis.shape))
    forward = (basis.apply(coeffs) * field).reshape(2, 3, -1).sum(axis=-1)
    np.testing.assert_allclose(forward, (coeffs * basis.adjoint(field)).sum(axis=-1), atol=1e-10)
    np.testing.assert_allclose(basis.apply(coeffs)[1, 2], basis.apply(coeffs[1, 2]), atol=1e-12)


def test_eigenvalues_decrease(case):
    values = case[0].eigenvalues
    assert values.shape == (case[0].n_modes,)
    assert values.min() >= 0
    assert np.diff(values).max() <= 1e-6 * values[0]


def test_graph_and_gradient_match_numpy(case):
    basis, rng = case[0], np.random.default_rng(2)
    coeffs, weights = rng.normal(size=basis.n_modes), rng.normal(size=basis.shape)
    x = pt.vector(shape=(basis.n_modes,))
    field = basis.expand(x)
    assert field.type.shape == basis.shape
    value, gradient = interpret([x], [field, pt.grad((field * weights).sum(), x)])(coeffs)
    np.testing.assert_allclose(value, basis.apply(coeffs), atol=1e-12)
    np.testing.assert_allclose(gradient, basis.adjoint(weights), atol=1e-12)


def test_pickles(case):
    basis = case[0]
    coeffs = np.random.default_rng(3).normal(size=basis.n_modes)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(basis)).apply(coeffs), basis.apply(coeffs))


def test_wrong_shapes_are_named():
    basis = pcn.CirculantBasis(gp.Matern12(2, ls=0.1), (4, 5))
    with pytest.raises(ValueError, match=r"must end in \(48,\)"):
        basis.apply(np.zeros(20))
    with pytest.raises(ValueError, match=r"must end in \(4, 5\)"):
        basis.adjoint(np.zeros((5, 4)))
    with pytest.raises(ValueError, match=r"ends in \(48,\)"):
        LinearMap(basis._transform)(np.zeros(20))


def test_forward_mode_derivative():
    transform = pcn.CirculantBasis(gp.Matern12(1, ls=0.1), 5)._transform
    x, tangent = pt.vector(), np.arange(8.0)
    output, direction = LinearMap(transform)(x), pt.as_tensor_variable(tangent)
    if hasattr(pytensor.gradient, "pushforward"):
        graph = pytensor.gradient.pushforward(output, x, direction, use_op_pushforward=True)
    else:
        graph = pytensor.gradient.Rop(output, x, direction, use_op_rop_implementation=True)
    np.testing.assert_allclose(interpret([x], graph)(np.zeros(8)), transform.apply(tangent))


@pytest.mark.parametrize("mode", ["CVM", "NUMBA"])
def test_backends_tell_transforms_of_one_shape_apart(mode):
    coeffs = np.random.default_rng(4).normal(size=(3, 48))
    for ls in ([0.1, 0.2], [0.2, 0.1]):  # the same sizes, with the modes in another order
        transform = pcn.CirculantBasis(gp.Matern12(2, ls=ls), (4, 5))._transform
        x, batch = pt.vector(), pt.matrix()
        graph = LinearMap(transform, transposed=True)(LinearMap(transform)(x))
        function = pytensor.function([batch], vectorize_graph(graph, {x: batch}), mode=mode)
        expected = transform.adjoint(transform.apply(coeffs))
        np.testing.assert_allclose(function(coeffs), expected)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(function))(coeffs), expected)

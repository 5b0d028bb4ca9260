import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.sparse
import xarray as xr

import pymc_pcn as pcn
from pymc_pcn.symbolic.values import evaluate, interpret
from tests.bases.test_base import covariance_of

gp = pm.gp.cov
COV = gp.ExpQuad(1, ls=2.5)


def factor_of(basis, parameters):
    x = pt.vector(shape=(basis.n_modes,))
    function = interpret([x, *parameters], basis.expand(x))
    return lambda *values: np.array([function(e, *values) for e in np.eye(basis.n_modes)]).T


@pytest.mark.parametrize("X", [np.repeat([0.0, 1.0, 3.0], 4), np.linspace(0, 5, 300)])
def test_singular_covariances_need_no_jitter(X):
    basis = pcn.DenseBasis(COV, X)
    assert basis.n_modes < len(X) / 3
    np.testing.assert_allclose(covariance_of(basis), evaluate(COV(X[:, None])), atol=1e-10)


@pytest.mark.parametrize(
    "convert", [list, np.array, pd.Series, pd.DataFrame, xr.DataArray, pt.as_tensor_variable]
)
def test_accepts_array_likes(convert):
    expected = pcn.DenseBasis(COV, np.array([[0.0], [1.0], [4.0]])).apply(np.eye(3))
    np.testing.assert_allclose(pcn.DenseBasis(COV, convert([0, 1, 4])).apply(np.eye(3)), expected)


@pytest.mark.parametrize("convert", [list, pd.DataFrame, scipy.sparse.csr_array, pt.constant])
def test_accepts_a_matrix(convert):
    matrix = [[2, 1], [1, 2]]
    np.testing.assert_allclose(covariance_of(pcn.DenseBasis(convert(matrix))), matrix)


def test_weights_give_the_operator_spectrum():
    # Brownian motion on [0, 1] has eigenvalues 1 / (π (k - 1/2))², on any mesh.
    edges = np.linspace(0, 1, 201) ** 2
    x = (edges[1:] + edges[:-1]) / 2
    basis = pcn.DenseBasis(np.minimum.outer(x, x), weights=np.diff(edges), rank=4)
    np.testing.assert_allclose(basis.eigenvalues, (np.pi * np.arange(0.5, 4)) ** -2, rtol=3e-3)


def test_signs_do_not_depend_on_the_eigensolver(monkeypatch):
    X, eigh = np.linspace(0, 9, 8), scipy.linalg.eigh
    expected = pcn.DenseBasis(COV, X).apply(np.eye(8))

    def flipped(*args, **kwargs):
        values, vectors = eigh(*args, **kwargs)
        return values, -vectors

    monkeypatch.setattr(scipy.linalg, "eigh", flipped)
    np.testing.assert_array_equal(pcn.DenseBasis(COV, X).apply(np.eye(8)), expected)


def test_random_parameters_on_a_singular_kernel():
    X = np.repeat(np.linspace(0, 1, 10), 2)[:, None]
    with pm.Model():
        ell, eta = pm.LogNormal("ell"), pm.Normal("eta")
        basis = pcn.DenseBasis(eta * gp.ExpQuad(1, ls=ell), X)
    factor = factor_of(basis, [ell, eta])
    for ls in (0.1, 30.0):
        L = factor(ls, 2.0)
        np.testing.assert_allclose(L @ L.T, 2 * np.exp(-0.5 * ((X - X.T) / ls) ** 2), atol=3e-8)
    assert np.isnan(factor(1.0, -1.0)).all()
    for member in (lambda: basis.eigenvalues, lambda: basis.apply(X), lambda: basis.adjoint(X)):
        with pytest.raises(ValueError, match="needs a fixed covariance"):
            member()
    with pytest.raises(ValueError, match="`rank` needs a fixed covariance"):
        pcn.DenseBasis(gp.ExpQuad(1, ls=ell), X, rank=3)


def test_inputs_far_from_the_origin():
    seconds = np.linspace(0, 7200, 30)[:, None]
    expected = np.exp(-0.5 * ((seconds - seconds.T) / 3600) ** 2)
    fixed = pcn.DenseBasis(gp.ExpQuad(1, ls=np.float64(3600)), 1.7e9 + seconds)
    np.testing.assert_allclose(covariance_of(fixed), expected, atol=1e-9)
    ell = pt.dscalar()
    L = factor_of(pcn.DenseBasis(gp.ExpQuad(1, ls=ell), 1.7e9 + seconds), [ell])(3600.0)
    np.testing.assert_allclose(L @ L.T, expected, atol=2e-8)


def test_follows_set_data():
    with pm.Model():
        factor = factor_of(pcn.DenseBasis(COV, pm.Data("X", [0.0, 1.0])), [])
        pm.set_data({"X": [0.0, 5.0]})
        assert factor()[1, 0] == pytest.approx(np.exp(-2))
        pm.set_data({"X": [0.0, 1.0, 2.0]})
    with pytest.raises(ValueError, match="changed the number of points"):
        factor()


def test_matrix_basis_with_random_eigenvalues():
    vectors, s = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]), pt.scalar()
    factor = factor_of(pcn.MatrixBasis(vectors, s * np.array([1.0, 4.0])), [s])
    np.testing.assert_allclose(factor(9.0), vectors * [3, 6])
    assert np.isnan(factor(-1.0)).all()


@pytest.mark.parametrize(
    ("args", "kwargs", "error", "message"),
    [
        ((COV, [0, np.nan]), {}, ValueError, r"`X` holds NaN.*index \(1,\)"),
        ((COV, np.ma.masked_equal([0, 9], 9)), {}, ValueError, "`X` holds NaN"),
        ((COV, ["a"]), {}, TypeError, "real numbers"),
        ((COV, []), {}, ValueError, "at least one point"),
        ((COV, np.zeros((3, 2))), {}, ValueError, "input_dim=1"),
        ((COV,), {}, TypeError, "needs its inputs"),
        ((np.eye(2), [0, 1]), {}, TypeError, "without X"),
        ((np.ones((2, 3)),), {}, ValueError, "must be square"),
        (([[1, 0.5], [0, 1]],), {}, ValueError, "not symmetric"),
        (([[1, 2], [2, 1]],), {}, ValueError, "not positive semi-definite"),
        ((-np.eye(2),), {}, ValueError, "not positive semi-definite"),
        ((np.zeros((2, 2)),), {}, ValueError, "zero everywhere"),
        ((gp.ExpQuad(1, ls=np.nan), [0, 1]), {}, ValueError, "gave NaN"),
        ((COV, [0, 1]), {"weights": [1]}, ValueError, "one a point"),
        ((COV, [0, 1]), {"weights": [1, 0]}, ValueError, "must be positive"),
        ((COV, [0, 1]), {"rank": 0}, ValueError, "positive integer"),
        ((COV, np.arange(10**6)), {}, MemoryError, "DNABasis"),
        ((scipy.sparse.eye_array(10**6),), {}, MemoryError, "DNABasis"),
    ],
)
def test_bad_input(args, kwargs, error, message):
    with pytest.raises(error, match=message):
        pcn.DenseBasis(*args, **kwargs)


@pytest.mark.parametrize(
    ("values", "message"),
    [([1, 1, 1], "one mode a column"), ([1, -1], "variances"), ([1, np.inf], "infinite")],
)
def test_bad_modes(values, message):
    with pytest.raises(ValueError, match=message):
        pcn.MatrixBasis(np.ones((3, 2)), values)


def test_repeated_eigenvalues_do_not_make_the_modes_depend_on_rounding():
    points = np.indices((6, 6)).reshape(2, -1).T
    matrix = np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / 2)
    error = np.random.default_rng(0).normal(0, 1e-15, matrix.shape)
    modes = [pcn.DenseBasis(matrix + size * (error + error.T)).apply(np.eye(36)) for size in (0, 1)]
    np.testing.assert_allclose(*modes, atol=1e-9)

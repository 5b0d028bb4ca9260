import numpy as np
import pymc as pm
import pytest
import skfem
from skfem.models.poisson import laplace, mass

import pymc_pcn as pcn
from pymc_pcn.symbolic.values import evaluate
from tests.bases.test_base import covariance_of
from tests.bases.test_dense import factor_of

SETTINGS = {"dim": 2, "nu": 1.0, "ls": 0.5}


def assemble(mesh):
    elements = skfem.Basis(mesh, skfem.ElementTriP1())
    return laplace.assemble(elements), mass.assemble(elements)


@pytest.fixture(scope="module")
def matrices():
    return assemble(skfem.MeshTri.init_lshaped().refined(2))


def test_covariance_is_that_of_the_discrete_spde(matrices):
    K, M = (matrix.toarray() for matrix in matrices)
    kappa2 = 2 / 0.5**2
    inverse = np.linalg.inv(kappa2 * M + K)
    basis = pcn.MeshBasis(*matrices, **SETTINGS, variance=3.0)
    expected = 3.0 * 4 * np.pi * kappa2 * inverse @ M @ inverse
    np.testing.assert_allclose(covariance_of(basis), expected, atol=1e-10)

    rng = np.random.default_rng(0)
    coeffs, field = rng.normal(size=basis.n_modes), rng.normal(size=basis.shape)
    assert basis.apply(coeffs) @ field == pytest.approx(coeffs @ basis.adjoint(field))


def test_matern_away_from_the_boundary_of_a_disc():
    mesh = skfem.MeshTri.init_circle(5)
    basis = pcn.MeshBasis(*assemble(mesh), dim=2, nu=2.5, ls=0.3, rank=150)
    inner = np.flatnonzero(np.hypot(*mesh.p) < 0.4)
    modes = basis.apply(np.eye(150))[:, inner]
    expected = evaluate(pcn.Matern(2, 2.5, ls=0.3)(mesh.p.T[inner]))
    np.testing.assert_allclose(modes.T @ modes, expected, atol=0.03)


def test_sparse_solver_finds_the_leading_modes(matrices):
    few, every = pcn.MeshBasis(*matrices, **SETTINGS, rank=3), pcn.MeshBasis(*matrices, **SETTINGS)
    np.testing.assert_allclose(few.eigenvalues, every.eigenvalues[:3])
    np.testing.assert_allclose(few.apply(np.eye(3)), every.apply(np.eye(3, 65)), atol=1e-8)


def test_random_parameters(matrices):
    with pm.Model():
        ell, eta = pm.LogNormal("ell"), pm.HalfNormal("eta")
    basis = pcn.MeshBasis(*matrices, dim=2, nu=1.0, ls=ell, variance=eta**2, rank=3)
    expected = pcn.MeshBasis(*matrices, **SETTINGS, variance=4.0, rank=3).apply(np.eye(3)).T
    np.testing.assert_allclose(factor_of(basis, [ell, eta])(0.5, 2.0), expected, atol=1e-10)


def test_default_rank_warns_when_it_loses_variance():
    with pytest.warns(UserWarning, match=r"leave out about \d+% of the variance"):
        pcn.MeshBasis(*assemble(skfem.MeshTri.init_circle(4)), dim=2, nu=0.5, ls=0.1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda K, M: (M, K), "stiffness matrix first"),
        (lambda K, M: (-K, M), "minus the Laplacian"),
        (lambda K, M: (K - M, M), "not positive semi-definite"),
        (lambda K, M: (K[1:, 1:], M), "same degrees of freedom"),
        (lambda K, M: (K[1:], M), "square"),
        (lambda K, M: (np.tril(K.toarray()), M), "not symmetric"),
        (lambda K, M: (K, M * np.nan), "NaN"),
    ],
)
def test_bad_matrices(matrices, damage, message):
    with pytest.raises(ValueError, match=message):
        pcn.MeshBasis(*damage(*matrices), **SETTINGS)

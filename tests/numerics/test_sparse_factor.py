"""The sparse Cholesky factor and the selected inverse against dense ones."""

import numpy as np
import pytest
from scipy import sparse

from pymc_pcn.numerics.sparse_factor import Factor
from pymc_pcn.numerics.sparse_inverse import selected_inverse
from pymc_pcn.numerics.sparse_pattern import TooMuchFill, analyse


def path(n):
    return sparse.eye_array(n, k=1)


def scattered(n, density):
    return sparse.random_array((n, n), density=density, random_state=n)


def crossed(n, m, density):
    """As of persons and items."""
    links = np.zeros((n + m, n + m))
    links[:n, n:] = np.random.default_rng(0).random((n, m)) < density
    return sparse.csr_array(links)


GRAPHS = {
    "one node": sparse.csr_array((1, 1)),
    "no links": sparse.csr_array((5, 5)),
    "band": path(50) + path(50) @ path(50),
    "grid": sparse.kronsum(path(30), path(25)),
    "thin": scattered(300, 0.004),
    "thick": scattered(500, 0.01),
    "dense": scattered(230, 1),
    "arrow": sparse.csr_array(np.eye(400, k=1) + np.eye(400)[0]),
    "crossed": crossed(100, 20, 1),
    "crossed, with gaps": crossed(100, 20, 0.95),
}


def factor_of(matrix):
    pattern, lower = analyse(matrix, 10**8), sparse.tril(matrix)
    entries, places = np.zeros(pattern.n_entries), pattern.locate(lower.row, lower.col)
    entries[places] = lower.data
    return Factor(pattern, entries), lower, places


@pytest.mark.parametrize("name", GRAPHS)
def test_it_factors_and_inverts(name):
    links = GRAPHS[name] + GRAPHS[name].T
    matrix = sparse.diags_array(links.sum(axis=1) + 0.1) - links
    (factor, lower, places), dense = factor_of(matrix), matrix.toarray()
    identity = np.eye(len(dense))
    root = factor.times(identity).T
    np.testing.assert_allclose(root.T @ root, dense, atol=1e-10)
    np.testing.assert_allclose(factor.times_transposed(identity), root, atol=1e-10)
    np.testing.assert_allclose(factor.solve(root.T), identity, atol=1e-10)
    np.testing.assert_allclose(factor.solve_transposed(root), identity, atol=1e-10)
    x = np.random.default_rng(0).normal(size=len(dense))  # one vector has a sweep of its own
    np.testing.assert_allclose(factor.times(x), root @ x, atol=1e-10)
    np.testing.assert_allclose(factor.times_transposed(x), x @ root, atol=1e-10)
    np.testing.assert_allclose(factor.solve(root @ x), x, atol=1e-10)
    np.testing.assert_allclose(factor.solve_transposed(x @ root), x, atol=1e-10)
    assert 2 * factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    expected = np.linalg.inv(dense)[lower.row, lower.col]
    np.testing.assert_allclose(selected_inverse(factor)[places], expected, atol=1e-10)


@pytest.mark.parametrize("size", [10, 40])
def test_an_ill_conditioned_matrix_is_factored_to_rounding(size):
    for seed in range(20):
        sharp = 1e6 * np.random.default_rng(seed).normal(size=(5, size))
        dense = sharp.T @ sharp + np.eye(size)
        root = factor_of(sparse.csr_array(dense))[0].times(np.eye(size)).T
        # Cholesky's classical bound on the backward error, and as much again for the product.
        bound = (size + 1) * np.finfo(float).eps * np.abs(root.T) @ np.abs(root)
        assert (np.abs(root.T @ root - dense) <= bound).all()


@pytest.mark.parametrize("size", [10, 40])
def test_its_selected_inverse_is_as_accurate_as_its_condition_allows(size):
    for seed in range(20):
        sharp = 1e4 * np.random.default_rng(seed).normal(size=(5, size))
        dense = sharp.T @ sharp + np.eye(size)
        factor, lower, places = factor_of(sparse.csr_array(dense))
        # By Woodbury's identity, in which nothing is ill-conditioned.
        exact = np.eye(size) - sharp.T @ np.linalg.solve(np.eye(5) + sharp @ sharp.T, sharp)
        errors = selected_inverse(factor)[places] - exact[lower.row, lower.col]
        assert abs(errors).max() < size * np.finfo(float).eps * np.linalg.cond(dense)


def test_a_shuffled_band_has_no_fill():
    names = np.random.default_rng(0).permutation(5000)
    shuffled = sparse.csr_array(path(5000))[names][:, names]
    assert analyse(shuffled, 9999).n_entries < 4 * 5000
    with pytest.raises(TooMuchFill):
        analyse(shuffled, 9998)


def test_columns_with_the_same_rows_share_blocks():
    assert analyse(GRAPHS["crossed"], 10**8).starts.size < 15


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        factor_of(sparse.eye_array(9) + path(9) + path(9).T)

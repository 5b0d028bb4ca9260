"""The sparse Cholesky factor against the dense one."""

import numpy as np
import pytest

from pymc_pcn.numerics import sparse_factor


@pytest.mark.parametrize(
    ("n", "size", "width"), [(1, 3, 1), (30, 20, 2), (60, 200, 4), (400, 500, 3)]
)
def test_it_factors_the_precision(n, size, width):
    rng = np.random.default_rng(n)
    columns = rng.integers(-1, n, (width, size))
    columns[0] = 0  # an intercept
    values, weights = rng.normal(size=columns.shape) * (columns >= 0), rng.random(size)
    basis = np.zeros((size, n))
    np.add.at(basis, (np.arange(size), columns), values)
    pattern = sparse_factor.analyse(columns, n)
    factor = np.zeros((n, n))
    places = pattern.rows, np.repeat(np.arange(n), np.diff(pattern.starts))
    factor[places] = sparse_factor.factorise(pattern, values, weights)
    precision = (np.eye(n) + basis.T * weights @ basis)[np.ix_(pattern.order, pattern.order)]
    np.testing.assert_allclose(factor, np.linalg.cholesky(precision), atol=1e-10)


def test_a_shuffled_band_has_no_fill():
    names = np.random.default_rng(0).permutation(5000)
    assert sparse_factor.analyse(np.array([names[:-1], names[1:]]), 5000).rows.size == 9999

"""The Jacobian of an affine vector, against its gradients."""

import numpy as np
import pytest

from pymc_pcn.tapes.algebra import Dense, dot
from pymc_pcn.tapes.derivatives import gradient
from pymc_pcn.tapes.jacobian import Jacobian
from pymc_pcn.tapes.vector import Level, constant, joined, leaf
from tests.tapes.test_interpreter import evaluate


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("flags", list(np.ndindex(2, 2)))
@pytest.mark.parametrize("is_on_left", [False, True])
def test_rows_pull_back_through_a_product_of_matrices(is_sparse, flags, is_on_left):
    rng, coeffs = np.random.default_rng(0), leaf(12, Level.FIELD)
    fixed = Dense(constant(rng.normal(size=20)), (5, 4), bool(flags[0]))
    moving = Dense(coeffs, (4, 3), bool(flags[1]))
    field, rows = (moving.T @ fixed.T if is_on_left else fixed @ moving).values, rng.random((2, 15))
    jacobian = Jacobian(field, coeffs, [slice(0, 12)], is_sparse)
    found = jacobian.pulled_back(Dense(constant(rows), rows.shape)).by_rows()
    expected = joined([gradient(dot(constant(row), field), coeffs) for row in rows])
    np.testing.assert_allclose(*(evaluate(x, coeffs, np.ones(12)) for x in (found, expected)))

"""A curvature that couples values, and has signs: how it is measured, and its references."""

import numpy as np
import pytest
from scipy import sparse

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.maps.inverses import Recursion
from pymc_pcn.maps.stages import Gather, Product, Scale
from pymc_pcn.maps.terms import Term
from pymc_pcn.references.choice import kinds, reference_of
from pymc_pcn.references.coupling import Coupling
from pymc_pcn.references.quadratic import Probe, Quadratic
from tests.references.test_measures import assert_is_posterior

ROWS = 30
EXACT = [name for name, k in kinds().items() if k.keeps_diagonal and name != "incomplete_cholesky"]
KINDS = pytest.mark.parametrize("name", EXACT)


def coupling_of(hessian):
    lower = sparse.tril(sparse.csr_array(hessian), -1).tocoo()
    return Coupling.of(np.array([lower.row, lower.col], np.int64), len(hessian))


def random_hessian(rng, size, density):
    upper = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < density), 1)
    return upper + upper.T + np.diag(rng.normal(size=size))


def test_differences_give_every_entry():
    rng = np.random.default_rng(0)
    for _ in range(30):
        hessian = random_hessian(rng, size := rng.integers(2, 60), rng.uniform(0, 0.1))
        for hub in rng.choice(size, rng.integers(3)):
            hessian[hub] = hessian[:, hub] = rng.normal(size=size)
        coupling, centre = coupling_of(hessian), rng.normal(size=size)
        mean, entries = coupling.measure(hessian.__matmul__, centre, rng.uniform(0.1, 1, size))
        np.testing.assert_allclose(coupling.matrix(entries).toarray(), hessian, atol=1e-10)
        np.testing.assert_allclose(mean, hessian @ centre, atol=1e-10)


def test_the_colours_do_not_grow_with_the_rows():
    for rows in (20, 200):
        hessian = np.pad(np.kron(np.ones((3, 3)), np.eye(rows)), (0, 1), constant_values=1)
        assert len(coupling_of(hessian).masks) == 4
    assert coupling_of(np.ones((200, 200))) is None


def two_predictors(rng):
    """The first has a centred walk and a GP at repeated points; the second, slopes and a spline."""
    first, second = slice(0, ROWS), slice(ROWS, 2 * ROWS)
    walk, spread = Recursion((1, 20, 1), np.full((1, 1, 1, 1), 0.9)), np.ones((1, ROWS))
    factor = Product(np.triu(rng.normal(0, 0.3, (18, 18))))
    slopes = Product(rng.normal(size=(2, 2))), Gather(rng.integers(8, size=ROWS), 8)
    spline = Product(rng.normal(size=(17, ROWS)))
    terms = [
        Term(slice(0, 20), 0.5, (walk, Gather(rng.integers(20, size=ROWS), 20)), first),
        Term(slice(0, 20), 0.5, (walk, Product(np.full((20, 1), -0.05)), Product(spread)), first),
        Term(slice(20, 38), 0.8, (factor, Gather(rng.integers(18, size=ROWS), 18)), first),
        Term(slice(38, 46), 0.6, (*slopes, Scale(rng.normal(size=ROWS))), second),
        Term(slice(46, 63), rng.uniform(0, 0.3, 17), (spline,), second),
    ]
    return FieldMap(terms, 63, rng.normal(size=2 * ROWS))


def quadratic_of(hessian, name, rng):
    coupling, (centre, gradient) = coupling_of(hessian), rng.normal(size=(2, len(hessian)))
    entries = np.r_[np.diag(hessian), hessian[tuple(coupling.pairs)]]
    return Quadratic(centre, gradient, np.empty(0), 0.0, name).with_entries(coupling, entries)


@KINDS
@pytest.mark.parametrize("follows", [False, True])
@pytest.mark.parametrize("density", [0, 0.05])
def test_it_is_the_gaussian_posterior(name, follows, density):
    rng = np.random.default_rng(1)
    field_map = two_predictors(rng)
    hessian = 0.05 * random_hessian(rng, 2 * ROWS, density) + np.diag(rng.poisson(1, 2 * ROWS))
    assert np.diag(hessian).min() < 0 and field_map.parts.border.n_modes == 35
    quadratic = quadratic_of(hessian, name, rng)
    quadratic.probe = Probe(np.ones(2 * ROWS), entries=quadratic.entries) if follows else None
    reference = kinds()[name].of(quadratic, field_map)
    assert_is_posterior(reference, field_map, hessian, quadratic.centre, quadratic.gradient)


@KINDS
def test_it_is_clipped_only_while_it_has_no_factor(name):
    rng = np.random.default_rng(2)
    field_map, hessian = two_predictors(rng), random_hessian(rng, 2 * ROWS, 0.05)
    quadratic = quadratic_of(hessian, name, rng)
    for weight, used in ((1.0, np.diag(np.diag(hessian).clip(0))), (1e-3, hessian)) * 2:
        quadratic.weight = weight
        reference = reference_of(quadratic, field_map)
        given = weight * used, quadratic.centre, quadratic.gradient
        assert_is_posterior(reference, field_map, *given)

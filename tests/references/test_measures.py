"""Every reference, against dense linear algebra and in a whole chain."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import sparse

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.maps.stages import Gather, Product, Scale, Sparse
from pymc_pcn.maps.terms import Term
from pymc_pcn.references import choice
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tuning.field import curvature
from tests import plain
from tests.moments import assert_moments
from tests.plain import dense_map

KINDS = pytest.mark.parametrize("kind", plain.implementations(ReferenceMeasure))


def effects(rng, size):
    """Terms of every sort: a triangular factor, indexed effects twice over, and dense columns."""
    gather = Gather(rng.integers(4, size=size), 4)
    terms = [
        Term(
            slice(0, 4), rng.uniform(0.5, 2, 4), (Product(np.triu(rng.normal(size=(4, 4)))), gather)
        ),
        Term(slice(4, 8), 0.7, (gather, Scale(rng.normal(size=size)))),
        Term(slice(4, 8), 1.3, (Sparse(sparse.csr_array(rng.poisson(0.4, (size, 4)) * 1.0)),)),
        Term(slice(8, 10), 1.0, (Product(rng.normal(size=(2, size))),)),
    ]
    return FieldMap(
        [term._replace(outputs=slice(0, size)) for term in terms], 10, rng.normal(size=size)
    )


@KINDS
@pytest.mark.parametrize("size", [5, 16])
@pytest.mark.parametrize("rank", [None, 3])
def test_it_is_the_gaussian_posterior(kind, size, rank):
    rng = np.random.default_rng(0)
    field_map = plain.suited(kind, effects(rng, size))
    if kind.cost(field_map, rank) is None:
        pytest.skip("it does not apply")
    root = rng.uniform(0.5, 2, size) if rank is None else rng.normal(size=(rank, size))
    centre, gradient = rng.normal(size=(2, size))
    reference = kind.of(Quadratic(centre, gradient, root, 0.0, weight=1.5), field_map)
    curvature = 1.5 * (root.T @ root if rank else np.diag(root**2))
    assert_is_posterior(reference, field_map, curvature, centre, gradient)


def assert_is_posterior(reference, field_map, curvature, centre, gradient):
    rng, n = np.random.default_rng(0), field_map.n_modes
    basis = field_map.apply(np.eye(n)).T
    covariance = np.linalg.inv(np.eye(n) + basis.T @ curvature @ basis)
    mean = covariance @ basis.T @ (curvature @ (centre - field_map.offset) - gradient)
    factor = np.transpose([reference.colour(z) - mean for z in np.eye(n)])
    np.testing.assert_allclose(reference.mean, mean, atol=1e-9)
    np.testing.assert_allclose(factor @ factor.T, covariance, atol=1e-9)
    np.testing.assert_allclose(reference.covariance_times(np.eye(n)[:9]), covariance[:9], atol=1e-9)
    z = rng.normal(size=n)
    np.testing.assert_allclose(reference.whiten(reference.colour(z)), z)
    np.testing.assert_allclose(reference.pull_back(z), factor.T @ z)
    assert reference.log_determinant == pytest.approx(np.linalg.slogdet(factor)[1])


@KINDS
def test_a_sharp_likelihood_does_not_lose_the_mean(kind):
    rng, noise = np.random.default_rng(0), 1e-6
    basis, y = rng.normal(size=(5, 10)), rng.normal(size=5)
    quadratic = Quadratic(y, np.zeros(5), np.full(5, 1 / noise), 0.0)
    reference = kind.of(quadratic, plain.suited(kind, dense_map(basis, np.zeros(5))))
    exact = basis.T @ np.linalg.solve(basis @ basis.T + noise**2 * np.eye(5), y)
    assert np.abs(reference.whiten(exact)).max() < 0.01


def only(kind, monkeypatch):
    assert choice.kinds()[kind.name] is kind
    monkeypatch.setattr(curvature, "cheapest", lambda *_: (kind.name, 0.0))


@pytest.mark.costly
@KINDS
def test_it_serves_a_whole_chain_with_a_hyperparameter(kind, monkeypatch):
    only(kind, monkeypatch)
    chain = plain.new_chain("hamiltonian", True)
    chain.posterior = plain.counts(True, True, partial(plain.suited, kind))
    assert_moments(plain.sample(chain), *plain.truth(True), least_ess=100)
    assert type(chain.reference()) is kind


def grouped(n_groups, n_dense=0):
    index = Gather(np.arange(2 * n_groups) // 2, n_groups)
    outputs, everyone = slice(0, 2 * n_groups), Gather(np.zeros(2 * n_groups, int), 1)
    terms = [
        Term(slice(0, 1), 1.0, (everyone,), outputs),
        Term(slice(1, n_groups + 1), 1.0, (index,), outputs),
    ]
    if n_dense:
        matrix = Product(np.ones((n_dense, 2 * n_groups)))
        terms.append(Term(slice(n_groups + 1, n_groups + 1 + n_dense), 1.0, (matrix,), outputs))
    return FieldMap(terms, n_groups + 1 + n_dense, np.zeros(2 * n_groups))


def test_the_choice_follows_the_structure():
    def dense(size, n):
        return dense_map(np.ones((size, n)), np.zeros(size))

    assert choice.cheapest(dense(2000, 200), None, True)[0] == "dense_cholesky"
    assert choice.cheapest(dense(50, 3000), None, True)[0] == "low_rank_cholesky"
    assert choice.cheapest(dense(500, 500), 100, False)[0] == "eigen"
    assert choice.cheapest(grouped(5000, 200), None, True)[0] == "bordered_cholesky"
    for moves in (False, True):
        assert choice.cheapest(grouped(5000), None, moves)[0] == "sparse_cholesky"


def test_independent_effects_cost_in_proportion_to_their_number():
    costs = [choice.cheapest(grouped(n), None, True)[1] for n in (10**4, 10**5)]
    assert costs[1] < 10.5 * costs[0]


@pytest.mark.parametrize("name", ["dense_cholesky", "sparse_cholesky", "low_rank_cholesky"])
def test_a_factorisation_that_fails_still_gives_a_reference(name):
    field_map = dense_map(np.full((6, 5), 1e12), np.zeros(6))
    reference = choice.reference_of(Quadratic(*np.ones((3, 6)), 0.0, name), field_map)
    assert np.isfinite([reference.log_determinant, *reference.colour(np.ones(5))]).all()


@KINDS
@pytest.mark.parametrize("change", ["root", "threshold", "weight", "term"])
def test_a_cached_value_equals_a_fresh_one(kind, change):
    rng = np.random.default_rng(0)
    first = second = effects(rng, 16)
    quadratic = Quadratic(*rng.normal(size=(2, 16)), rng.uniform(0.5, 2, 16), 0.0)
    changes = {"root": 2 * quadratic.root, "threshold": 3.0, "weight": 2.0}
    if change == "term":
        terms = [Term(slice(0, 8), 1.0, (), slice(start, start + 8)) for start in (0, 8)]
        first, second = (FieldMap([term], 8, np.zeros(16)) for term in terms)
    first, second = (plain.suited(kind, own) for own in (first, second))
    kind.of(quadratic, first)
    copy = replace(quadratic, **{key: changes[key] for key in changes.keys() & {change}})
    cached, fresh = kind.of(copy, second), kind.of(replace(copy, _cache={}), second)
    assert cached.log_determinant == pytest.approx(fresh.log_determinant)
    np.testing.assert_allclose(cached.mean, fresh.mean, atol=1e-10)


@KINDS
@pytest.mark.parametrize("is_dense", [False, True])
def test_the_covariances_of_the_field(kind, is_dense):
    rng = np.random.default_rng(0)
    field_map = plain.suited(kind, effects(rng, 16))
    field_map.is_dense = is_dense
    root, basis = rng.uniform(0.5, 2, 16), field_map.apply(np.eye(field_map.n_modes)).T
    reference = kind.of(Quadratic(*rng.normal(size=(2, 16)), root, 0.0), field_map)
    expected = basis @ np.linalg.solve(np.eye(len(basis.T)) + basis.T * root**2 @ basis, basis.T)
    for pairs in (np.tile(np.arange(16), (2, 1)), rng.integers(16, size=(2, 30))):
        found = reference.field_covariances(field_map, pairs)
        np.testing.assert_allclose(found, expected[tuple(pairs)], atol=1e-9)

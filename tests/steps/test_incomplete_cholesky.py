from functools import partial

import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn
from pymc_pcn.numerics import row_factor
from pymc_pcn.references import choice, incomplete_cholesky
from pymc_pcn.references.incomplete_cholesky import IncompleteCholesky
from pymc_pcn.references.quadratic import Quadratic
from tests.harness import PYTHON_ROUTE, Case, check, posterior_of, weighted_moments
from tests.reading import gaussian_laws as laws
from tests.references.test_measures import assert_is_posterior

RNG = np.random.default_rng(0)
SITES, X, Y = RNG.random((40, 2)), RNG.normal(size=60), RNG.normal(size=60)
SITE, GROUP, NOISE = RNG.integers(40, size=60), np.arange(60) % 4, 0.4


@pytest.fixture
def at_any_size(monkeypatch):
    monkeypatch.setattr(incomplete_cholesky, "LEAST_PRODUCTS", 0)


def model_of(neighbours, has_border=True, is_random=False):
    with pm.Model() as model:
        ls = pm.Beta("ls", 6, 4) if is_random else 0.6
        f = pcn.GMRF("f", pcn.Vecchia(pcn.Matern(2, 1.5, ls), SITES, neighbours))[SITE]
        if has_border:
            f = f + pm.Normal("a", 0, 3) + pm.Normal("b") * X + pm.Normal("g", shape=4)[GROUP]
        pm.Normal("y", f, NOISE, observed=Y)
    return model


def reference_of(model):
    field_map = posterior_of(pcn.InfHMC(model=model, **PYTHON_ROUTE)).field_map
    rng, size = np.random.default_rng(1), field_map.size
    quadratic = Quadratic(*rng.normal(size=(2, size)), rng.uniform(1, 3, size), 0.0)
    return IncompleteCholesky.of(quadratic, field_map), field_map, quadratic


@pytest.mark.parametrize("has_border", [False, True])
def test_with_all_neighbours_it_is_the_gaussian_posterior(at_any_size, has_border):
    reference, field_map, own = reference_of(model_of(39, has_border))
    assert_is_posterior(reference, field_map, np.diag(own.diagonal), own.centre, own.gradient)


def test_with_few_it_is_near_that_and_has_a_law_of_its_own(at_any_size):
    reference, field_map, quadratic = reference_of(model_of(6))
    n, z = field_map.n_modes, RNG.normal(size=field_map.n_modes)
    factor = np.transpose([reference.colour(unit) - reference.mean for unit in np.eye(n)])
    np.testing.assert_allclose(reference.whiten(reference.colour(z)), z, atol=1e-9)
    np.testing.assert_allclose(reference.pull_back(z), factor.T @ z, atol=1e-9)
    assert reference.log_determinant == pytest.approx(np.linalg.slogdet(factor)[1])
    basis = field_map.apply(np.eye(n)).T
    precision = np.eye(n) + basis.T * quadratic.diagonal @ basis
    assert abs(np.log(np.linalg.eigvalsh(factor.T @ precision @ factor))).max() < 0.5
    mean = np.linalg.solve(precision, quadratic.pull(field_map))
    assert np.linalg.norm(reference.whiten(mean)) < 0.3


def test_a_breakdown_leaves_the_priors_row():
    nodes = np.array([[0, 0], [1, 0], [2, 1]], np.int32)
    table, places = np.array([[1.0, 0], [2, -1], [2, -1]]), row_factor.places_of_pairs(nodes)
    factor = row_factor.incomplete_factor(table, places, np.array([0, -9, 5.0]))
    np.testing.assert_allclose(factor, [[1, 0], [2, -1], [3, -2 / 3]])


def case_of(is_random):
    grid = np.linspace(0.005, 0.995, 100) if is_random else np.array([0.6])
    border = np.c_[3 * np.ones(60), X, np.eye(4)[GROUP]]
    means, covariances, log_weights = [], [], 5 * np.log(grid) + 3 * np.log1p(-grid)
    for index, ls in enumerate(grid):
        prior = np.linalg.inv(laws.vecchia(laws.matern(SITES / ls), SITES, 3))
        marginal = prior[np.ix_(SITE, SITE)] + border @ border.T + NOISE**2 * np.eye(60)
        gain = np.linalg.solve(marginal, prior[SITE]).T
        log_weights[index] -= (
            Y @ np.linalg.solve(marginal, Y) + np.linalg.slogdet(marginal)[1]
        ) / 2
        means.append(gain @ Y)
        covariances.append(prior - gain @ prior[SITE])
    mean, between = weighted_moments(np.array(means), log_weights, jointly=True)
    within = np.average(covariances, axis=0, weights=np.exp(log_weights - log_weights.max()))
    truth = {"ls": weighted_moments(grid[:, None], log_weights)} if is_random else {}
    return Case(model_of(3, True, is_random), truth | {"f": (mean, between + within)})


@pytest.mark.costly
@pytest.mark.parametrize("breaks_down", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_random", [False, True])
def test_it_serves_a_whole_chain(at_any_size, monkeypatch, is_random, breaks_down):
    factor, calls = row_factor.incomplete_factor, []

    def spy(table, places, diagonal):
        calls.append(None)
        is_broken = breaks_down & (np.arange(diagonal.size) % 7 == 0)
        return factor(table, places, np.where(is_broken, -1e9, diagonal))

    monkeypatch.setattr(row_factor, "incomplete_factor", spy)
    check(case_of(is_random), partial(pcn.InfHMC, substeps=2), draws=1500, tune=210, least_ess=100)
    assert len(calls) > (3000 if is_random else 1)


def test_it_is_chosen_for_many_points_and_not_for_few():
    for n, expected in ((300, False), (3000, True)):
        with pm.Model():
            precision = pcn.Vecchia(pcn.Matern(2, 0.5, 0.2), RNG.random((n, 2)))
            pm.Normal("y", pcn.GMRF("f", precision) + pm.Normal("a"), observed=np.zeros(n))
            field_map = posterior_of(pcn.InfHMC(**PYTHON_ROUTE)).field_map
        assert (choice.cheapest(field_map, None, True)[0] == IncompleteCholesky.name) == expected


def test_a_large_dense_process_is_told_of_vecchia(monkeypatch, caplog):
    monkeypatch.setattr("pymc_pcn.engine.forecast.MOST_DENSE", 30)
    for n in (30, 40):
        with pm.Model():
            process = pm.gp.Latent(cov_func=pm.gp.cov.Matern32(2, pm.LogNormal("ls")))
            pm.Normal("y", process.prior("f", SITES[:n]), observed=Y[:n])
            pcn.InfHMC(**PYTHON_ROUTE)
        assert ("Vecchia(cov_func, X)" in caplog.text) == (n == 40)

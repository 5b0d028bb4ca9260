"""PyMC's Gaussian distributions and `GMRF` join the block, and keep their posteriors."""

import logging
import tracemalloc
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse

import pymc_pcn as pcn
from pymc_pcn.gaussians import icar
from pymc_pcn.reading.affine.cut import Reading
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.references.sparse_cholesky import SparseCholesky
from pymc_pcn.tuning.field import curvature
from tests.harness import PYTHON_ROUTE, check, posterior_of, sample
from tests.reading import gaussian_laws as laws
from tests.reading.gaussian_laws import PIECES, PRIORS, W, case_of, model_of, normal

NOT_SPARSE = ("Kronecker", "Kronecker with noise", "matrices")
QUICK = ("walk", "AR(1)", "CAR", "ICAR", "flat", "SPDE", "Besag")


def some_slow(names, quick):
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in names]


@pytest.fixture
def sparse_reference(monkeypatch):
    """These models are so small that a dense factor would be chosen."""
    monkeypatch.setattr(curvature, "cheapest", lambda *_: (SparseCholesky.name, 0.0))


def assert_is_exact_reference(field_map):
    rng, n = np.random.default_rng(0), field_map.n_modes
    basis = field_map.apply(np.eye(n)).T
    root = rng.uniform(0.5, 2, field_map.size) / np.maximum(np.abs(basis).max(axis=1), 1)
    centre, gradient = rng.normal(size=(2, field_map.size)) * root
    reference = SparseCholesky.of(Quadratic(centre, gradient, root, 0.0), field_map)
    covariance = np.linalg.inv(np.eye(n) + basis.T * root**2 @ basis)
    mean = covariance @ basis.T @ (root**2 * (centre - field_map.offset) - gradient)
    factor = np.transpose([reference.colour(z) - reference.mean for z in np.eye(n)])
    close, z = partial(np.testing.assert_allclose, atol=1e-7), rng.normal(size=n)
    close(field_map.apply(z), basis @ z)
    close(field_map.adjoint(centre), centre @ basis)
    close(reference.mean, mean)
    close(factor @ factor.T, covariance)
    close(reference.whiten(reference.colour(z)), z)
    close(reference.pull_back(z), factor.T @ z)
    for pairs in (np.tile(np.arange(root.size), (2, 1)), np.array([[0], [root.size - 1]])):
        found = reference.field_covariances(field_map, pairs)
        close(found, (basis @ covariance @ basis.T)[tuple(pairs)], rtol=1e-6)
    close(reference.log_determinant, np.linalg.slogdet(factor)[1])


@pytest.mark.parametrize("name", PRIORS)
def test_the_density_is_the_models_own(name):
    model, rng = model_of(name, True)[0], np.random.default_rng(0)
    step = pcn.InfHMC(model=model, **PYTHON_ROUTE)
    assert step.settings["hyper"] == ["s"] and len(step.vars) == len(model.value_vars)
    logp = model.compile_logp(mode="FAST_COMPILE")
    for reading in (Reading.FAST, Reading.LITERAL):
        chain = step._new_chain(reading)
        for _ in range(2):
            start = model.initial_point()
            point = {
                key: value + 0.5 * rng.normal(size=value.shape) for key, value in start.items()
            }
            chain.follow(point, True, rng)
            here = chain.engine.here()
            assert chain.auditor.log_density(here) == pytest.approx(logp(point), abs=1e-6)
            for key, value in chain.target.values_of(here.position.coeffs, here.context).items():
                np.testing.assert_allclose(value, point[key], atol=1e-9)
    if name not in NOT_SPARSE:
        assert_is_exact_reference(posterior_of(step).field_map)


@pytest.mark.costly
@pytest.mark.parametrize("name", some_slow(PRIORS, QUICK))
def test_with_a_random_parameter(name, sparse_reference, caplog):
    step = partial(pcn.InfHMC, substeps=1, **PYTHON_ROUTE)
    with caplog.at_level(logging.INFO, logger="pymc"):
        check(case_of(name, True), step, draws=1500, tune=210, least_ess=100)
    assert "tunes again" not in caplog.text


@pytest.mark.parametrize("name", some_slow(PRIORS, ()))
def test_with_fixed_parameters(name):
    check(
        case_of(name, False), partial(pcn.PCN_MV, substeps=1, **PYTHON_ROUTE), draws=1500, tune=110
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["AR(1)", "ICAR", "Besag"])
@pytest.mark.parametrize(
    "step",
    [pcn.PCN, pcn.PCNL, pcn.AuxMarginal, pcn.PCN_MV, pcn.PCNL_V, pcn.InfHMC, pcn.EllipticalSlice],
)
def test_every_sampler(name, step):
    check(case_of(name, False), step, draws=2000)


def test_normalising_icar_where_pymc_does_not_fails_the_harness(monkeypatch):
    monkeypatch.setattr(icar, "_is_normalised", lambda: True)
    monkeypatch.setattr(icar, "MAX_DENSE_AUDIT", 0)
    with pytest.raises(AssertionError, match="errors off"):
        check(
            case_of("ICAR", True),
            partial(pcn.InfHMC, substeps=1, **PYTHON_ROUTE),
            draws=800,
            tune=110,
            least_ess=50,
        )


def steps(size=200):
    return pm.HalfNormal("s") * pm.Normal("z", shape=size)


SPELLINGS = {
    "scale after": lambda: pm.HalfNormal("s") * pm.Normal("z", shape=200).cumsum() + pm.Normal("b"),
    "with a start": lambda: pt.concatenate([pm.Normal("b")[None], steps(199)]).cumsum(),
    "from zero": lambda: pt.concatenate([pt.zeros(1), steps(199)]).cumsum(),
    "second order": lambda: 0.01 * steps().cumsum().cumsum(),
    "with a drift": lambda: (pm.Normal("b") + np.linspace(1, 2, 200) * steps()).cumsum(),
    "centred": lambda: (x := steps().cumsum()) - x.mean(),
    "in columns": lambda: steps((100, 2)).cumsum(axis=0).ravel(),
    "zero sum": lambda: pm.ZeroSumNormal("x", pm.HalfNormal("s"), shape=200) + pm.Flat("b"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_sparsity_is_found_from_the_graph(spelling):
    with pm.Model():
        pm.Poisson("y", pt.exp(SPELLINGS[spelling]()), observed=np.ones(200))
        field_map = posterior_of(pcn.auto(**PYTHON_ROUTE)).field_map
    assert len(field_map.design.entries[0]) <= 6
    assert_is_exact_reference(field_map)


def test_no_dense_matrix_is_formed():
    n = 6000
    chain = sparse.csr_matrix(sparse.eye(n, k=1) + sparse.eye(n, k=-1))
    with pm.Model() as model:
        x = pm.CAR("x", np.zeros(n), chain, pm.Beta("alpha", 2, 2), pm.Gamma("tau", 2, 2))
        x += pm.GaussianRandomWalk("w", 0, 0.01, init_dist=normal(), shape=n)
        pm.Poisson("y", pt.exp(x + pcn.GMRF("u", pcn.Besag(chain, 0.1))), observed=np.ones(n))
    point = model.initial_point()
    tracemalloc.start()
    step = pcn.auto(model=model, initial_point=point, rng=0, **PYTHON_ROUTE)
    for _ in range(8):
        point, _ = step.step(point)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * n**2 and type(step._chain.engine.reference()) is SparseCholesky


@pytest.mark.parametrize(
    "parts", [(normal, partial(pm.StudentT.dist, 3)), (pm.Laplace.dist, normal)]
)
def test_a_walk_that_is_not_gaussian_is_not_taken_for_one(parts):
    with pm.Model():
        start, step = parts[0](0, 1), parts[1]()
        x = pm.RandomWalk("x", init_dist=start, innovation_dist=step, steps=19)
        pm.Normal("y", x + pm.Normal("b"), observed=np.zeros(20))
        assert pcn.PCN_MV(**PYTHON_ROUTE).var_names == ("b",)
        with pytest.raises(ValueError, match="not Gaussian"):
            pcn.PCN_MV([x])


def test_parameters_of_a_spread_are_hyperparameters_whatever_their_prior():
    with pm.Model():
        x = pm.AR("x", pm.Normal("rho", 0, 0.3, shape=2), 1, init_dist=normal(), shape=30)
        pm.Normal("y", x + pm.Flat("b"), pt.exp(pm.Flat("log_noise")), observed=np.sin(range(30)))
        assert pcn.PCN_MV(**PYTHON_ROUTE).settings["hyper"] == ["rho", "log_noise"]


X = np.c_[np.ones(6), np.arange(6.0)]
BAD = {
    "not symmetric": lambda: pm.CAR("x", np.zeros(7), np.triu(W), 0.5, 1)[:6],
    "area 3 has no neighbour": lambda: pm.CAR("x", np.zeros(8), PIECES, 0.5, 1)[:6],
    "improper.*disconnected.*area 0": lambda: pm.ICAR("x", PIECES)[[3, 4, 5, 6, 7, 7]],
    "improper.*disconnected.*area 3": lambda: pm.ICAR("x", PIECES[:4, :4])[[0, 1, 2] * 2],
    "improper.*no data bound": lambda: pm.Flat("x", shape=7)[:6],
    "improper.*combination": lambda: np.c_[X, X @ [0.3, 2]] @ pm.Flat("x", shape=3),
    "not positive definite": lambda: pcn.GMRF(
        "x", [(pm.HalfNormal("w"), sparse.eye(7)), (-1, sparse.csr_array(laws.laplacian(W)))]
    )[:6],
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused(message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pm.Poisson("y", pt.exp(BAD[message]()), observed=[1, 0, 2, 4, 1, 3])
        pcn.auto(**PYTHON_ROUTE)


def test_a_flat_prior_under_separation_is_refused():
    with pm.Model() as model, pytest.raises(ValueError, match="improper"):
        pm.Bernoulli("y", logit_p=X @ pm.Flat("b", shape=2), observed=[0, 0, 0, 1, 1, 1])
        sample(model, pcn.auto(**PYTHON_ROUTE))


def test_flat_coefficients_of_any_size():
    years = np.c_[np.ones(30), np.arange(2000.0, 2030)]
    y = years @ [-4e8, 2e5] + np.random.default_rng(0).normal(0, 1e5, 30)
    with pm.Model() as model:
        pm.Normal("y", years @ pm.Flat("b", shape=2), 1e5, observed=y)
    truth = np.linalg.lstsq(years, y)[0], 1e10 * np.linalg.inv(years.T @ years)
    check(laws.Case(model, {"b": truth}), partial(pcn.PCN_MV, **PYTHON_ROUTE), draws=800, tune=110)


def test_a_large_flat_field_with_a_potential_for_its_prior_and_a_far_start():
    y = np.random.default_rng(0).normal(size=1200)
    with pm.Model() as model:
        x = pm.Flat("x", shape=1200)
        pm.Potential("smoothness", -2 * pt.sum((x[1:] - x[:-1]) ** 2))
        pm.Normal("y", x, observed=y)
    covariance = np.linalg.inv(4 * laws.differences(1200, 1) + np.eye(1200))
    case = laws.Case(model, {"x": (covariance @ y, np.diag(covariance))})
    step = partial(pcn.PCN_MV, substeps=1, **PYTHON_ROUTE)
    check(case, step, draws=1000, tune=110, initvals={"x": np.full(1200, 1e6)})


def test_a_step_that_proposes_from_the_prior_leaves_or_refuses_a_flat_one():
    model = model_of("flat", False)[0]
    assert pcn.PCN(model=model, **PYTHON_ROUTE).var_names == ("z",)
    with pytest.raises(ValueError, match="Use PCN_MV"):
        pcn.PCN(["b"], model=model)

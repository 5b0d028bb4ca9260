"""Every sampler, reference and route against a known posterior."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pymc as pm
import pytest
from scipy import sparse, stats

import pymc_pcn as pcn
from pymc_pcn.moves.kernels import crank_nicolson
from pymc_pcn.moves.kernels.transition import Kernel
from pymc_pcn.numerics.compiling import jitable
from tests import harness
from tests.harness import PYTHON_ROUTE, check

PAPER = {"schedule": pcn.Schedule(1, 1, 100), "adapt_after_tuning": True}
SAMPLERS = {
    "PCN": pcn.PCN,
    "PCNL": pcn.PCNL,
    "AuxMarginal": pcn.AuxMarginal,
    "PCN_MV": pcn.PCN_MV,
    "PCN_MV-moments": partial(pcn.PCN_MV, adaptation="moments"),
    "PCN_MV-fisher": partial(pcn.PCN_MV, adaptation="fisher"),
    "PCN_MV-paper": partial(pcn.PCN_MV, **PAPER),
    "PCNL_V": pcn.PCNL_V,
    "PCNL_V-moments": partial(pcn.PCNL_V, adaptation="moments"),
    "PCNL_V-fisher": partial(pcn.PCNL_V, adaptation="fisher"),
    "PCNL_V-paper": partial(pcn.PCNL_V, adaptation="fisher", **PAPER),
    "InfHMC": pcn.InfHMC,
    "InfHMC-moments": partial(pcn.InfHMC, adaptation="moments"),
    "EllipticalSlice": pcn.EllipticalSlice,
}
CASES = {name: cache(getattr(harness, name)) for name in ("conjugate", "skewed", "heavy_tailed")}


def cut_short(name):
    """Keywords that keep the Python route quick."""
    return PYTHON_ROUTE | {"substeps": 1 if name.startswith("InfHMC") else 4}


@pytest.mark.parametrize("case", ["conjugate", "skewed"])
@pytest.mark.parametrize("name", SAMPLERS)
def test_compiled_route(name, case):
    def make_step():
        step = SAMPLERS[name]()
        assert harness.posterior_of(step).likelihood.compiled is not None
        return step

    check(CASES[case](), make_step, draws=10_000)


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.costly
def test_python_route(name):
    def make_step():
        step = SAMPLERS[name](**cut_short(name))
        assert harness.posterior_of(step).likelihood.compiled is None
        return step

    check(CASES["skewed"](), make_step, draws=3000, least_ess=50)


@pytest.mark.parametrize("name", ["PCN_MV", "PCNL_V", "InfHMC"])
def test_heavy_tails_and_negative_curvature(name):
    check(CASES["heavy_tailed"](), SAMPLERS[name], draws=20_000, tune=1000)


@jitable
def too_eager(here, there, move, geometry, potential):
    return 0.8 * crank_nicolson.propose(here, there, move, geometry, potential)


@jitable
def forgets_the_reference(here, there, move, geometry, potential):
    crank_nicolson.propose(here, there, move, geometry, potential)
    return here.energy[0] - there.energy[0]


@pytest.mark.parametrize(
    ("base", "propose"), [(pcn.PCN, too_eager), (pcn.PCN_MV, forgets_the_reference)]
)
def test_a_wrong_kernel_fails_the_harness(base, propose):
    wrong = type("Wrong", (base,), {"kernel": Kernel(propose)})
    with pytest.raises(AssertionError, match="errors off"):
        check(CASES["conjugate"](), wrong, draws=10_000)


def test_right_marginals_with_wrong_correlations_fail_the_harness():
    mean, covariance = CASES["conjugate"]().truth["f"]
    rough = 0.9 * covariance + 0.1 * np.diag(np.diag(covariance))
    draws = np.random.default_rng(0).multivariate_normal(mean, rough, (1, 3000))
    harness.assert_moments(draws, mean, np.diag(covariance))
    with pytest.raises(AssertionError, match="errors off"):
        harness.assert_moments(draws, mean, covariance)


@pytest.mark.filterwarnings("ignore:.*cuts off")
def test_failed_evaluations_fail_the_harness():
    case = replace(partly_failing(False), may_fail=False)
    with pytest.raises(AssertionError, match="evaluations failed"):
        check(case, partial(pcn.PCN, substeps=4))


def mesh_basis():
    """Linear elements on an interval, whose ends reflect the field: the method of images."""
    ones = np.ones(60)
    ends = np.r_[0.5, ones[1:], 0.5]
    stiffness = sparse.diags([-ones, 2 * ends, -ones], [-1, 0, 1]) * 60
    mass = sparse.diags([ones, 4 * ends, ones], [-1, 0, 1]) / 360
    x = np.linspace(0, 1, 61)
    images = [sign * x + shift for sign in (1, -1) for shift in (-2, 0, 2)]
    covariance = sum(harness.matern(np.r_[x, image], 2.5, 0.4)[:61, 61:] for image in images)
    return pcn.MeshBasis(stiffness, mass, nu=2.5, ls=0.4, dim=1), covariance


def on_grid(kind, cov, nu, ls, shape):
    basis = kind(cov, shape)
    return basis, harness.matern(basis.points, nu, ls)


def singular():
    x = np.arange(30) // 2 / 14
    return pcn.DenseBasis(pm.gp.cov.ExpQuad(1, ls=0.5), x), harness.matern(x, np.inf, 0.5)


BASES = {
    "dna": lambda: on_grid(pcn.DNABasis, pm.gp.cov.ExpQuad(2, ls=0.4), np.inf, 0.4, (7, 6)),
    "circulant": lambda: on_grid(pcn.CirculantBasis, pcn.Matern(2, 1.5, 0.2), 1.5, 0.2, (6, 5)),
    "mesh": mesh_basis,
    "singular": singular,
}


@cache
def on_basis(name):
    return harness.conjugate(*BASES[name]())


@pytest.mark.parametrize("name", ["PCN", "PCN_MV", "PCNL_V", "InfHMC"])
@pytest.mark.parametrize("basis", BASES)
def test_every_basis(basis, name):
    check(on_basis(basis), SAMPLERS[name], draws=2000)


@pytest.mark.costly
@pytest.mark.parametrize("name", ["PCNL", "AuxMarginal", "PCNL_V", "PCNL_V-fisher", "InfHMC"])
def test_matrix_free_gradient(name):
    """Too large for a matrix of the basis, so each kick goes through the fast transform."""
    basis = pcn.CirculantBasis(pm.gp.cov.Matern32(1, ls=0.2), (300,))
    mean, y = np.linspace(1, 2, 300), np.sin(np.linspace(0, 5, 300))
    with pm.Model() as model:
        f = pcn.KLPrior("f", basis, mean=mean)
        pm.Normal("y", f, 4.0, observed=y)
        pm.Deterministic("some", f[::30])
        step = SAMPLERS[name](substeps=1 if name == "InfHMC" else 5)
    prior = harness.matern(basis.points, 1.5, 0.2)
    mean, covariance = harness.linear_posterior(mean, prior, np.eye(300), y, 4.0)
    truth = {"some": (mean[::30], covariance[::30, ::30])}
    check(harness.Case(model, truth), lambda: step, least_ess=100)
    assert not harness.posterior_of(step).field_map.is_dense


def linear_box(with_vjp):
    def wrap(matrix):
        vjp = (lambda x, cotangent: cotangent @ matrix) if with_vjp else None
        return pcn.black_box(lambda x: matrix @ x, shape=len(matrix), vjp=vjp)

    return wrap


@pytest.mark.parametrize(
    ("make_step", "with_vjp"),
    [
        (pcn.PCN, False),
        (pcn.PCN_MV, False),
        (partial(pcn.PCNL_V, finite_differences=3, substeps=3), False),
        (pcn.PCNL_V, True),
        (pcn.InfHMC, True),
        pytest.param(pcn.EllipticalSlice, False, marks=pytest.mark.slow),
    ],
)
def test_through_a_black_box(make_step, with_vjp):
    check(harness.conjugate(through=linear_box(with_vjp)), make_step, draws=2500, least_ess=100)


@cache
def partly_failing(returns_log_likelihood):
    y = np.array([1.0, 0.5, 1.5])

    def solve(f):
        if f[0] > 0.9:
            raise np.linalg.LinAlgError("singular")
        outputs = np.where(f[2] < -0.3, np.nan, np.exp(f / 2))
        return stats.norm.logpdf(y, outputs, 0.4).sum() if returns_log_likelihood else outputs

    def likelihood(f):
        if returns_log_likelihood:
            return pm.Potential("y", pcn.black_box(solve, shape=())(f))
        return pm.Normal("y", pcn.black_box(solve, shape=3)(f), 0.4, observed=y)

    def log_likelihood(f):
        value = stats.norm.logpdf(y, np.exp(f / 2), 0.4).sum(axis=1)
        return np.where((f[:, 0] > 0.9) | (f[:, 2] < -0.3), -np.inf, value)

    return harness.by_quadrature(likelihood, log_likelihood, may_fail=True)


@pytest.mark.costly
@pytest.mark.parametrize(
    ("step", "returns_log_likelihood"),
    [
        (pcn.PCN, False),
        (pcn.PCN_MV, False),
        (pcn.PCN_MV, True),
        pytest.param(pcn.EllipticalSlice, False, marks=pytest.mark.slow),
    ],
)
def test_a_black_box_that_fails_on_part_of_the_space(step, returns_log_likelihood):
    with pytest.warns(RuntimeWarning, match="cuts off") as warned:
        idata = check(partly_failing(returns_log_likelihood), partial(step, substeps=4), chains=2)
    assert sum("cuts off" in str(warning.message) for warning in warned) == 1
    assert idata.sample_stats["n_failed"].sum() > 100


def test_a_potential_that_cannot_be_cut():
    """Nonlinear in the coefficients from the first operation on. Its two modes need substeps."""
    with pm.Model() as model:
        x = pm.Normal("x", 0.5, 1.5)
        pm.Normal("y", pm.math.sin(x) + x**2 / 4, 0.7, observed=1.0)
    grid = np.linspace(-10, 10, 20001)
    log_weights = stats.norm.logpdf(grid, 0.5, 1.5)
    log_weights += stats.norm.logpdf(1.0, np.sin(grid) + grid**2 / 4, 0.7)
    truth = {"x": harness.weighted_moments(grid[:, None], log_weights)}
    check(harness.Case(model, truth), partial(pcn.PCN_MV, substeps=200), draws=10_000)


@pytest.mark.parametrize("name", ["PCN_MV", "PCNL_V", "InfHMC"])
def test_counts_in_the_thousands_from_a_start_at_zero(name):
    """The truth is by importance sampling from a Laplace fit that shares no code with ours."""
    x = np.linspace(0, 1, 40)
    basis = pcn.DenseBasis(25 * pm.gp.cov.Matern52(1, ls=0.3), x)
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(8 + np.sin(6 * x)))
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pcn.KLPrior("f", basis)), observed=counts)
    prior = 25 * harness.matern(x, 2.5, 0.3)
    precision = np.linalg.inv(prior)
    covariance = np.linalg.inv(precision + np.diag(counts))
    centre = covariance @ (counts * np.log(counts))
    proposal = stats.multivariate_normal(centre, (covariance + covariance.T) / 2, seed=rng)
    fields = proposal.rvs(400_000)
    log_weights = (counts * fields - np.exp(fields) - fields @ precision * fields / 2).sum(axis=1)
    truth = harness.weighted_moments(fields, log_weights - proposal.logpdf(fields), jointly=True)
    check(harness.Case(model, {"f": truth}), SAMPLERS[name], draws=1000, tune=1000)


def test_a_reference_that_is_too_narrow_does_not_trap_the_chain():
    """Laplace's approximation misses the long tail, and tuning is too short to correct it."""
    case = harness.by_quadrature(
        lambda f: pm.StudentT("y", nu=1, mu=f[0], sigma=0.1, observed=0.0),
        lambda f: stats.t.logpdf(0.0, 1, f[:, 0], 0.1),
    )
    check(case, partial(pcn.PCN_MV, substeps=200), tune=24, draws=10_000, least_ess=50)

"""Hyperparameters, sampled with the field."""

from functools import cache, partial
from unittest.mock import Mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_pcn as pcn
from pymc_pcn.problem.taped import TapedModel
from pymc_pcn.references.choice import kinds
from pymc_pcn.symbolic import operations
from pymc_pcn.tapes import algebra, encoding
from pymc_pcn.tuning.hyper import proposal_learner
from pymc_pcn.tuning.step_size import StepSize
from tests import harness
from tests.harness import Case, check, sample, table

X = np.linspace(0, 1, 16)
Y = 1 + np.sin(6 * X) + np.random.default_rng(0).normal(0, 0.2, 16)


def kernel(eta, ell):
    return eta**2 * pm.gp.cov.Matern32(1, ls=ell)


def matern32(eta, ell):
    r = np.sqrt(3) * np.abs(np.subtract.outer(X, X)) / ell[..., None, None]
    return eta[..., None, None] ** 2 * (1 + r) * np.exp(-r)


FIELDS = {
    "dense": lambda cov: pcn.KLPrior("f", pcn.DenseBasis(cov, X)),
    "circulant": lambda cov: pcn.KLPrior("f", pcn.CirculantBasis(cov, (16,), padding=3)),
    "latent": lambda cov: pm.gp.Latent(cov_func=cov).prior("f", X[:, None]),
    "centred": lambda cov: pm.gp.Latent(cov_func=cov).prior("f", X[:, None], reparameterize=False),
}


@cache
def gaussian_likelihood(field="dense", wrap=lambda f: f, fails_above=np.inf, log_noise=(-1.3, 0.3)):
    """With the truth by quadrature of the marginal likelihood, the mean integrated out."""
    priors = {"log_eta": (0, 0.5), "log_ell": (-1.3, 0.35), "log_noise": log_noise}
    with pm.Model() as model:
        eta, ell, noise = (pm.LogNormal(name[4:], *prior) for name, prior in priors.items())
        # A negative variance makes the factorisation fail.
        cov = kernel(eta, ell) * (1.0 if np.isinf(fails_above) else pt.sign(fails_above - eta))
        pm.Normal("y", wrap(FIELDS[field](cov) + pm.Normal("b", 0, 2)), noise, observed=Y)
    cells = (np.arange(30) + 0.5) / 30
    ends = [(mu - 5 * sd, mu + 5 * sd) for mu, sd in priors.values()]
    ends[0] = ends[0][0], min(ends[0][1], np.log(fails_above))
    logs = np.array(np.meshgrid(*(a + (b - a) * cells for a, b in ends))).reshape(3, -1)
    eta, ell, noise = np.exp(logs)
    spread = matern32(eta, ell) + 4 + noise[:, None, None] ** 2 * np.eye(16)
    weights = -(np.linalg.slogdet(spread)[1] + np.linalg.solve(spread, Y) @ Y) / 2
    weights += sum(stats.norm.logpdf(x, *p) for x, p in zip(logs, priors.values(), strict=True))
    moments = zip(*harness.weighted_moments(np.exp(logs).T, weights), strict=True)
    return Case(
        model, dict(zip(["eta", "ell", "noise"], moments, strict=True)), fails_above < np.inf
    )


@pytest.mark.parametrize(
    ("field", "step"),
    [
        ("dense", pcn.PCN_MV),
        ("circulant", pcn.InfHMC),
        ("centred", pcn.PCNL_V),
        pytest.param("circulant", pcn.PCN_MV, marks=pytest.mark.slow),
        pytest.param("latent", pcn.PCN_MV, marks=pytest.mark.slow),
        pytest.param("dense", pcn.EllipticalSlice, marks=pytest.mark.slow),
    ],
)
def test_hyperparameters_match_quadrature(field, step):
    check(gaussian_likelihood(field), step, draws=1500, least_ess=100)


@pytest.mark.costly
@pytest.mark.parametrize("field", ["latent", "dense"])
def test_products_of_which_a_tape_makes_one_triangle(field, monkeypatch):
    """They are for large matrices only, so these few points stand for many."""
    for owner in (algebra, encoding):
        monkeypatch.setattr(owner, "PANEL", 4)
    monkeypatch.setattr(encoding, "pairwise", panels := Mock(wraps=encoding.pairwise))
    monkeypatch.setattr("pymc_pcn.tuning.hyper.path_learner.PATH_MARGIN", 1e9)
    case = gaussian_likelihood.__wrapped__(field)
    idata = check(case, pcn.InfHMC, draws=1500, least_ess=100)
    assert idata.sample_stats["path_share"].min() > 0 and panels.called


@pytest.mark.parametrize(("given", "aim"), [(None, 0.9), (0.6, 0.6)])
def test_paths_aim_higher_off_a_tape_unless_the_user_says(given, aim, monkeypatch):
    aims, update = set(), StepSize.update
    monkeypatch.setattr(StepSize, "update", lambda *x: aims.add(x[2]) or update(*x))
    monkeypatch.setattr(TapedModel, "routines", lambda *_: None)
    model = gaussian_likelihood().model
    sample(model, pcn.InfHMC(model=model, target_accept=given), draws=1, tune=10)
    assert aims - {proposal_learner.TARGET_ACCEPT} == {aim}


@pytest.mark.slow
def test_with_a_reference_learnt_from_the_draws():
    step = partial(pcn.PCN_MV, adaptation="moments")
    check(gaussian_likelihood(), step, draws=3000, least_ess=100)


@pytest.mark.costly
def test_through_a_black_box():
    """A reference that did not follow the noise would seldom reach its upper tail."""
    case = gaussian_likelihood(wrap=pcn.black_box(lambda f: f, 16))
    idata = check(case, pcn.PCN_MV, draws=2000, least_ess=300)
    assert idata.sample_stats["hyper_acceptance_rate"].mean() > 0.7


def check_with_the_prior_as_reference():
    """The data are noisy, since with sharp data such a chain is too slow for its errors to hold."""
    case = gaussian_likelihood(wrap=pcn.black_box(lambda f: f, 16), log_noise=(0.3, 0.1))
    return check(case, partial(pcn.PCN_MV, substeps=6), draws=3000, least_ess=300)


@pytest.mark.slow
def test_beside_a_reference_that_gave_way_to_the_prior(prior_wins):
    assert not check_with_the_prior_as_reference().sample_stats["n_active"].any()


@pytest.mark.costly
def test_a_noise_level_alone_beside_a_black_box():
    with pm.Model() as model:
        field = pcn.black_box(lambda f: f, 16)(FIELDS["dense"](kernel(1.0, 0.3)))
        pm.Normal("y", field, pm.LogNormal("noise", -1.3, 0.3), observed=Y)
    logs = np.linspace(-3, 0.5, 200)
    spread = matern32(np.array(1.0), np.array(0.3)) + np.exp(2 * logs)[:, None, None] * np.eye(16)
    weights = -(np.linalg.slogdet(spread)[1] + np.linalg.solve(spread, Y) @ Y) / 2
    weights += stats.norm.logpdf(logs, -1.3, 0.3)
    truth = harness.weighted_moments(np.exp(logs)[:, None], weights)
    check(Case(model, {"noise": truth}), pcn.PCN_MV, draws=2000)


@pytest.mark.costly
def test_a_failed_factorisation_is_a_counted_rejection():
    idata = check(gaussian_likelihood(fails_above=1.25), pcn.PCN_MV, draws=1500, least_ess=100)
    assert idata.sample_stats["n_failed"].sum() > 20


@pytest.mark.slow
@pytest.mark.parametrize(("field", "draws"), [("dense", 4000), ("centred", 12_000)])
def test_hyperparameters_that_another_step_owns(field, draws):
    """Metropolis sets the pace. It is slow where the coefficients that it holds say much of θ."""
    case = gaussian_likelihood(field, log_noise=(0, 0.2) if field == "dense" else (-1.3, 0.3))

    def steps():
        others = [case.model[name] for name in ("eta", "ell")]
        return [pcn.PCN_MV(hyper=["noise"]), pm.Metropolis(others)]

    check(case, steps, draws=draws, tune=1000, least_ess=50)


@pytest.mark.parametrize("is_taped", [False, True])
def test_a_move_that_forgets_the_jacobian_fails_the_harness(monkeypatch, is_taped):
    from pymc_pcn.moves.proposals.transport import transport
    from pymc_pcn.tapes.vector import zeros

    def wrong(coeffs, start, end):
        moved, _ = transport(coeffs, start, end)
        return moved, (coeffs @ coeffs - moved @ moved) / 2

    if is_taped:
        monkeypatch.setattr("pymc_pcn.references.taped_measures.spoilt_by", lambda *_: zeros(1))
    else:
        monkeypatch.setattr("pymc_pcn.problem.taped.TapedModel.routines", lambda *_: None)
        monkeypatch.setattr("pymc_pcn.moves.hyper.transport", wrong)
    with pytest.raises(AssertionError, match="errors off"):
        check(gaussian_likelihood(), pcn.PCN_MV, draws=500, tune=200, least_ess=30)


def test_a_scale_that_may_be_negative_keeps_its_constraint():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.Normal("scale", 0.5, 1), shape=3)
    mean, variance = stats.truncnorm.stats(-0.5, np.inf, 0.5, 1)
    check(Case(model, {"scale": (mean, variance)}, may_fail=True), pcn.PCN_MV, draws=1500)


def test_one_factorisation_for_each_proposed_value(monkeypatch):
    with pm.Model() as model:
        f = FIELDS["dense"](kernel(1.0, pm.LogNormal("ell", -1, 0.3)))
        pm.Normal("y", f, pm.HalfNormal("noise"), observed=Y)
    calls, factor = [], operations.dpotrf
    monkeypatch.setattr(operations, "dpotrf", lambda *a, **k: calls.append(0) or factor(*a, **k))
    for hyper, expected in (("ell", 30), ("noise", 0)):
        step = pcn.PCN_MV([f], hyper=[hyper], substeps=3, adaptation="moments", model=model)
        point, _ = step.step(model.initial_point())
        calls.clear()
        for _ in range(10):
            point, _ = step.step(point)
        assert len(calls) == expected


@pytest.mark.parametrize("declare", ["KLPrior", pytest.param("Latent", marks=pytest.mark.slow)])
def test_gp_pois_regr(declare):
    """Counts and moments of 10,000 reference draws: stan-dev/posteriordb (BSD-3)."""
    x, counts = np.arange(-10.0, 11, 2), [40, 37, 29, 12, 4, 3, 9, 19, 77, 82, 33]
    reference = {
        "rho": ([5.66653], [0.67902]),
        "alpha": ([2.92134], [0.79282]),
        "f": (
            [
                3.63574,
                3.68861,
                3.25467,
                2.40917,
                1.56153,
                1.29526,
                1.93120,
                3.17961,
                4.25292,
                4.41510,
                3.50682,
            ],
            [
                0.15210,
                0.12627,
                0.14319,
                0.19695,
                0.24688,
                0.26620,
                0.22459,
                0.14387,
                0.09607,
                0.09162,
                0.16310,
            ],
        ),
    }
    with pm.Model() as model:
        cov = pm.HalfNormal("alpha", 2) ** 2 * pm.gp.cov.ExpQuad(1, ls=pm.Gamma("rho", 25, 4))
        if declare == "KLPrior":
            f = pcn.KLPrior("f", pcn.DenseBasis(cov, x))
        else:
            f = pm.gp.Latent(cov_func=cov).prior("f", x[:, None])
        pm.Poisson("k", pt.exp(f), observed=counts)
        idata = sample(model, pcn.PCN_MV(), draws=2000, tune=1000)
    for name, (mean, sd) in reference.items():
        variance = np.square(sd)
        errors = np.array(sd) / 100, variance * np.sqrt(2) / 100
        harness.assert_moments(table(idata, name), mean, variance, errors=errors, label=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "make_step"),
    [
        ("dense_cholesky", pcn.PCN_MV),
        ("low_rank_cholesky", pcn.PCNL_V),
        ("sparse_cholesky", pcn.InfHMC),
    ],
)
def test_simulation_based_calibration(kind, make_step, monkeypatch):
    monkeypatch.setattr("pymc_pcn.tuning.field.curvature.cheapest", lambda *_: (kind, 0.0))
    x, rng, n_runs, n_ranks = np.linspace(0, 1, 8), np.random.default_rng(0), 100, 20
    with pm.Model() as model:
        cov = kernel(pm.LogNormal("eta", 0, 0.4), pm.LogNormal("ell", -1, 0.5))
        f = pcn.KLPrior("f", pcn.DenseBasis(cov, x), mean=1.5)
        y = pm.Poisson("y", pt.exp(f), observed=pm.Data("counts", np.zeros(8, int)))
        step = make_step(substeps=1 + (make_step is pcn.PCN_MV))
    truths = pm.draw([model["eta"], model["ell"], model["f_coeffs"], y], n_runs, random_seed=rng)
    likelihood = model.compile_logp(y)
    ranks = []
    for eta, ell, coeffs, counts in zip(*truths, strict=True):
        pm.set_data({"counts": counts}, model=model)
        step.setup_chain(rng, 55, 0)
        point, kept = model.initial_point(), []
        for index in range(55 + 5 * (n_ranks - 1)):
            step.tune = index < 55
            point, _ = step.step(point)
            kept.append(point)
        truth = {"eta_log__": np.log(eta), "ell_log__": np.log(ell), "f_coeffs": coeffs}
        summaries = np.array(
            [
                [p["eta_log__"], p["ell_log__"], p["f_coeffs"][0], likelihood(p)]
                for p in (truth, *kept[59::5])
            ]
        )
        ranks.append(np.sum(summaries[1:] < summaries[0], axis=0))
    assert type(step._live_chain().engine.reference()) is kinds()[kind]
    for column in np.transpose(ranks):
        histogram = np.bincount(column * 5 // n_ranks, minlength=5)
        assert stats.chisquare(histogram).pvalue > harness.FALSE_ALARM_RATE

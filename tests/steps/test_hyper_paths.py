"""Many hyperparameters move along paths, together with the field."""

import pickle
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_pcn as pcn
from pymc_pcn.moves.proposals.hyper_path import JointPath
from pymc_pcn.moves.taped_sweep import Costs
from pymc_pcn.references.low_rank_cholesky import LowRankCholesky
from pymc_pcn.tuning.hyper.path_learner import PathLearner
from tests import harness
from tests.harness import PYTHON_ROUTE, Case, check, sample
from tests.reading.test_hyper_space import correlated_effects

RNG = np.random.default_rng(0)
X, COUNTS = RNG.normal(size=(12, 7)), RNG.poisson(np.exp(RNG.normal(0.5, 0.8, (14, 3))))
Y, STEP = RNG.normal(size=12), partial(pcn.InfHMC, substeps=1)


def scales():
    """Each group has its own, so the posterior is a product of low-dimensional integrals."""
    with pm.Model() as model:
        s = pm.HalfNormal("s", 1, shape=14)
        pm.Poisson("y", pt.exp(0.5 + s[:, None] * pm.Normal("z", shape=(14, 3))), observed=COUNTS)
    s, z = np.linspace(0.0025, 6, 1200), np.linspace(-7, 7, 281)
    terms = stats.poisson.logpmf(
        np.arange(COUNTS.max() + 1)[:, None, None], np.exp(0.5 + np.outer(s, z))
    )
    marginals = special.logsumexp(terms - z**2 / 2, axis=-1)[COUNTS].sum(axis=1) - s**2 / 2
    moments = [harness.weighted_moments(s[:, None], weights) for weights in marginals]
    return Case(model, {"s": np.squeeze(moments).T})


def noises():
    y = np.log1p(COUNTS) - 1
    with pm.Model() as model:
        noise = pm.LogNormal("noise", -0.5, 0.4, shape=14)
        pm.Normal("y", pm.Normal("z", 0, 0.6, shape=(14, 3)), noise[:, None], observed=y)
    logs = np.linspace(-3.5, 2.5, 601)
    weights = stats.norm.logpdf(y[..., None], 0, np.hypot(0.6, np.exp(logs))).sum(axis=1)
    weights += stats.norm.logpdf(logs, -0.5, 0.4)
    moments = [harness.weighted_moments(np.exp(logs)[:, None], own) for own in weights]
    return Case(model, {"noise": np.squeeze(moments).T})


@pytest.fixture
def paths_for_a_few(monkeypatch):
    monkeypatch.setattr("pymc_pcn.tuning.tuner.MAX_WALKED", 2)
    monkeypatch.setattr("pymc_pcn.tuning.hyper.path_learner.PATH_MARGIN", 1e9)


def tuned_of(step):
    return step._live_chain().engine.state.tuned


@pytest.mark.parametrize(
    ("make_case", "kind"),
    [(scales, pcn.InfHMC), pytest.param(noises, pcn.PCN_MV, marks=pytest.mark.slow)],
)
def test_paths_pass_the_harness(make_case, kind, paths_for_a_few):
    case = make_case()
    step = kind(model=case.model, substeps=1)
    idata = check(case, lambda: step, draws=2500, tune=210, least_ess=100)
    assert tuned_of(step).joint is not None and len(step.vars) == 2
    assert idata.sample_stats["hyper_acceptance_rate"].mean() > 0.4


@pytest.mark.slow
def test_a_change_point_has_a_force_that_is_nan_or_misses_its_jumps():
    t, y, case = np.arange(1.0, 9), np.array([0, 0, 0, 0.5, 0, 1, 2, 3.0]), scales()
    with case.model:
        lag = t - pm.Uniform("t0", 0, 8)
        level = pt.switch(lag > 0, pt.sqrt(lag) + 0.5, 0) + pm.Normal("errors", 0, 0.4, shape=8)
        pm.Normal("late", level, 0.6, observed=y)
    t0 = np.linspace(0, 8, 4001)[:, None]
    means = (t > t0) * (np.sqrt(np.abs(t - t0)) + 0.5)
    weights = stats.norm.logpdf(y, means, np.hypot(0.4, 0.6)).sum(axis=1)
    case.truth["t0"] = harness.weighted_moments(t0, weights)
    check(case, pcn.auto, draws=2000, tune=410, least_ess=100)


@pytest.mark.slow
def test_paths_move_an_lkj_factor_in_its_own_coordinates(paths_for_a_few):
    case = scales()
    with case.model:
        case.truth |= correlated_effects("pair").truth
    step = STEP(model=case.model)
    check(case, lambda: step, draws=2500, tune=210, least_ess=100)
    assert tuned_of(step).joint and tuned_of(step).hyper.mean.size == 17


@pytest.mark.slow
def test_paths_beside_a_low_rank_reference(monkeypatch, paths_for_a_few):
    monkeypatch.setattr(
        "pymc_pcn.tuning.field.curvature.cheapest", lambda *_: (LowRankCholesky.name, 0)
    )
    step = STEP(model=(case := scales()).model)
    check(case, lambda: step, draws=2500, tune=210, least_ess=100)
    assert tuned_of(step).joint and type(step._live_chain().engine.reference()) is LowRankCholesky


@pytest.mark.slow
def test_paths_beside_a_switch_that_another_step_moves(paths_for_a_few):
    y, logs = np.log1p(COUNTS) - 1, np.linspace(-3.5, 2.5, 601)
    with pm.Model() as model:
        s, is_wide = pm.LogNormal("s", -0.5, 0.4, shape=14), pm.Bernoulli("is_wide", 0.5)
        z = s[:, None] * pm.Normal("z", shape=(14, 3))
        pm.Normal("y", z, 0.4 + 0.06 * is_wide, observed=y)
        step = STEP()
    spreads = np.hypot([[0.4], [0.46]], np.exp(logs))
    weights = stats.norm.logpdf(y[..., None, None], 0, spreads).sum(axis=1)
    weights += stats.norm.logpdf(logs, -0.5, 0.4)
    totals = special.logsumexp(weights, axis=2, keepdims=True)
    weights = special.logsumexp(weights - totals + totals.sum(axis=0), axis=1)
    moments = [harness.weighted_moments(np.exp(logs)[:, None], own) for own in weights]
    chance = special.softmax(totals.sum(axis=0).ravel())[1]
    truth = {"s": np.squeeze(moments).T, "is_wide": (chance, chance * (1 - chance))}
    check(Case(model, truth), lambda: step, draws=2500, tune=210, least_ess=100)
    assert tuned_of(step).joint is not None and len(step.vars) == 2


@pytest.mark.parametrize("stop", [30, 70])
def test_a_saved_chain_goes_on_with_the_same_draws(stop, paths_for_a_few):
    model = scales().model
    step, point = STEP(model=model, rng=0, **PYTHON_ROUTE), model.initial_point()

    def run(step, point, draws):
        for draw in draws:
            step.tune = draw < 60
            point, _ = step.step(point)
        return point

    point = run(step, point, range(stop))
    other = STEP(model=model, **PYTHON_ROUTE)
    other.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    ends = [run(own, point, range(stop, 80)) for own in (step, other)]
    assert tuned_of(other).joint is not None
    np.testing.assert_equal(*ends)


@pytest.mark.slow
def test_simulation_based_calibration(paths_for_a_few):
    rng, n_runs, n_ranks, tune, thin = np.random.default_rng(0), 80, 20, 52, 4
    with pm.Model() as model:
        ell = pm.LogNormal("ell", 1, 0.6, shape=7)
        kernel = pm.LogNormal("eta", 0, 0.4) ** 2 * pm.gp.cov.ExpQuad(7, ell)
        f = pm.gp.Latent(cov_func=kernel).prior("f", X)
        y = pm.Poisson("y", pt.exp(1.5 + f), observed=pm.Data("counts", np.zeros(12, int)))
        step = STEP()
    truths = pm.draw([model["eta"], ell, model["f_rotated_"], y], n_runs, random_seed=rng)
    likelihood, ranks = model.compile_logp(y), []
    for eta, ell, coeffs, counts in zip(*truths, strict=True):
        pm.set_data({"counts": counts}, model=model)
        step.setup_chain(rng, tune, 0)
        point, kept = model.initial_point(), []
        for index in range(tune + thin * (n_ranks - 1)):
            step.tune = index < tune
            point, _ = step.step(point)
            kept.append(point)
        truth = {"eta_log__": np.log(eta), "ell_log__": np.log(ell), "f_rotated_": coeffs}
        summaries = np.array(
            [
                [p["eta_log__"], *p["ell_log__"][:2], p["ell_log__"].var(), likelihood(p)]
                for p in (truth, *kept[tune + thin - 1 :: thin])
            ]
        )
        ranks.append(np.sum(summaries[1:] < summaries[0], axis=0))
        assert tuned_of(step).joint is not None
    for column in np.transpose(ranks):
        histogram = np.bincount(column * 5 // n_ranks, minlength=5)
        assert stats.chisquare(histogram).pvalue > harness.FALSE_ALARM_RATE


def test_a_gaussian_array_of_log_scales_is_left_out_of_the_block():
    with pm.Model() as model:
        f = pt.exp(pm.Normal("logs", shape=14))[:, None] * pm.Normal("z", shape=(14, 5))
        pm.Normal("y", f, observed=np.ones((14, 5)))
        step = pcn.PCN_MV(**PYTHON_ROUTE)
    assert step.settings["hyper"] == ["logs"]
    assert sample(model, step, draws=5, tune=10).posterior["logs"].std() > 0


def test_tuning_takes_paths_where_they_make_more_progress_for_their_cost():
    costs = Costs(1e7, 1e7)

    def chosen(walk, path, is_final=True, is_strained=False):
        learner = PathLearner(counts=np.array([90, 10]), accepted=np.array([30, 8]))
        learner.jumps = np.array([[90 * walk, 90], [10 * path, 10]])
        return learner.choose(JointPath(0.1), np.full(2, 0.5), costs, is_strained, is_final)

    assert chosen(0.5, 0.8)[0] is None and chosen(0.95, 0.8, is_final=False)[0] is None
    assert chosen(0.3, 0.8, is_final=False)[0].share < 0.5  # near enough to be tried again
    few = chosen(0.5, 0.8, is_strained=True)[0]  # kept for the tails
    assert costs.substep < costs.mean(few) <= 1.251 * costs.substep
    path, speedup = chosen(0.01, 0.5)
    assert path.share > 0.5 and speedup > 5
    assert chosen(0.01, 0.01)[0] is None

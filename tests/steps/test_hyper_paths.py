"""Many hyperparameters move along paths, which are exact whatever their forces."""

import pickle
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import signal, special, stats

import pymc_pcn as pcn
from pymc_pcn.moves.proposals import marginal_force
from pymc_pcn.references.low_rank_cholesky import LowRankCholesky
from pymc_pcn.tuning.hyper.path_learner import PathLearner, paths_per_draw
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
    """The force on these reads the chain's coefficients."""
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
    monkeypatch.setattr("pymc_pcn.reading.reader.FEW_HYPER", 2)


def tuned_of(step):
    return step._live_chain().engine.state.tuned


@pytest.mark.parametrize(
    ("make_case", "kind"),
    [(scales, pcn.InfHMC), pytest.param(noises, pcn.PCN_MV, marks=pytest.mark.slow)],
)
def test_paths_pass_the_harness(make_case, kind):
    case = make_case()
    step = kind(model=case.model, substeps=1)
    idata = check(case, lambda: step, draws=2500, tune=210, least_ess=100)
    assert tuned_of(step).path is not None and len(step.vars) == 2
    assert idata.sample_stats["hyper_acceptance_rate"].mean() > 0.4


@pytest.mark.slow
def test_kicks_make_up_for_a_poor_cheap_force(monkeypatch):
    monkeypatch.setattr(PathLearner, "refit", lambda self, path, *_: path)
    monkeypatch.setattr(PathLearner, "steer", lambda self, path, *_: path)
    check(noises(), STEP, draws=2500, tune=60, least_ess=100)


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
def test_paths_move_an_lkj_factor_in_its_own_coordinates():
    case = scales()
    with case.model:
        case.truth |= correlated_effects("pair").truth
    step = STEP(model=case.model)
    check(case, lambda: step, draws=2500, tune=210, least_ess=100)
    assert tuned_of(step).path.factor.shape == (17, 17)


@pytest.mark.slow
def test_paths_beside_a_low_rank_reference(monkeypatch):
    monkeypatch.setattr(
        "pymc_pcn.tuning.field.curvature.cheapest", lambda *_: (LowRankCholesky.name, 0)
    )
    step = STEP(model=(case := scales()).model)
    check(case, lambda: step, draws=2500, tune=210, least_ess=100)
    assert tuned_of(step).path and type(step._live_chain().engine.reference()) is LowRankCholesky


@pytest.mark.slow
def test_paths_beside_a_switch_that_another_step_moves():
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
    assert tuned_of(step).path is not None and len(step.vars) == 2


def relevance():
    kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern52(7, pm.LogNormal("ell", 1, shape=7))
    return pm.gp.Latent(cov_func=kernel).prior("f", X) + pm.Exponential("level", 1)


def correlated():
    chol, *_ = pm.LKJCholeskyCov("chol", n=4, eta=2, sd_dist=pm.Exponential.dist(1, shape=4))
    left, right = chol @ pm.Normal("a", shape=(4, 3)), pm.Normal("b", shape=(3, 4)) @ chol.T
    return (left.T + right).ravel()


def shared():
    """Scales before and after the modes mix, on a field that is read twice."""
    f = X @ (pm.Normal("z", 1, shape=7) / pm.Gamma("inner", 3, shape=7, beta=3))
    loadings = pm.LogNormal("outer", 0, 0.3, shape=(2, 1))
    return (loadings * f[:6]).ravel() - f[::-1].cumsum() * pm.HalfNormal("s")


def series():
    """A sparse solve has no gradient in its parameters."""
    rho, s = pm.Uniform("rho", -1, 1, shape=(4, 1)), pm.HalfNormal("s", shape=4)
    return pm.AR("f", rho, s, init_dist=pm.Normal.dist(), shape=(4, 3)).ravel()


@pytest.mark.parametrize("field", [relevance, correlated, shared, series])
def test_the_force_is_the_gradient_of_a_gaussian_models_marginal(field, paths_for_a_few):
    with pm.Model() as model:
        pm.Normal("y", field(), pm.LogNormal("noise", -1, 0.3), observed=Y)
        hyper = [rv for rv in model.free_RVs if rv.name not in ("f", "f_rotated_", "a", "b", "z")]
        step, point = STEP(hyper=hyper, **PYTHON_ROUTE), model.initial_point()
    for _ in range(6):
        point, _ = step.step(point)
    engine = step._live_chain().engine
    posterior, fit = engine.posterior, engine.state.tuned.fit

    def marginal(hyper):
        context = posterior.condition(hyper, posterior.context)
        reference = fit.under(context, posterior)
        joint = context.log_prior - posterior.locate(reference.mean, context).potential
        return joint - reference.mean @ reference.mean / 2 + reference.log_determinant

    at = posterior.context.hyper + RNG.normal(0, 0.2, posterior.context.hyper.size)
    expected = [(marginal(at + h) - marginal(at - h)) / 2e-5 for h in 1e-5 * np.eye(at.size)]
    force = marginal_force.MarginalForce(
        fit.quadratic, posterior, posterior.context, engine.state.position.coeffs
    )
    np.testing.assert_allclose(force(at), expected, rtol=1e-3, atol=1e-3)


def test_slow_mixing_asks_for_more_paths_and_one_far_trip_does_not():
    states = np.random.default_rng(0).normal(size=(600, 30))
    states[300:325, 0] -= 15
    assert paths_per_draw(states, 0.3) == 2
    states[:, 1] = signal.lfilter([1], [1, -0.85], states[:, 1])  # 0.85 ** 7.4 is 0.3
    assert 4 <= paths_per_draw(states, 0.3) <= 12


@pytest.mark.parametrize("stop", [30, 70])
def test_a_saved_chain_goes_on_with_the_same_draws(stop):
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
    assert tuned_of(other).path is not None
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
        assert tuned_of(step).path is not None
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

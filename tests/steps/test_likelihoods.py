"""Whole chains on likelihoods with several predictors, and on effects that are not Gaussian."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_pcn as pcn
from pymc_pcn.references.bordered_cholesky import BorderedCholesky
from tests import harness
from tests.harness import Case, check, weighted_moments
from tests.references.test_measures import only

RNG, GROUPS = np.random.default_rng(0), 66
NODES, WEIGHTS = special.roots_hermitenorm(32)
PAIRS = np.array(np.meshgrid(NODES, NODES)).reshape(2, -1), np.outer(WEIGHTS, WEIGHTS).ravel()


def by_groups(likelihood, log_likelihood, moves):
    """Each group has two effects. They are independent given θ, which is a standard normal."""
    with pm.Model() as model:
        theta = pm.Normal("theta") if moves else pt.constant(0.0)
        a, b = (pm.Normal(name, shape=GROUPS) for name in "ab")
        likelihood(a[:, None], b[:, None], theta)
        hyper = [theta] * moves
    (nodes, weights), grid = PAIRS, np.linspace(-5, 5, 61) if moves else np.zeros(1)
    # By θ, group and node.
    joint = np.array([log_likelihood(*nodes[:, :, None, None], t).sum(axis=2).T for t in grid])
    totals = special.logsumexp(joint + np.log(weights), axis=2, keepdims=True)
    marginal = totals.sum(axis=(1, 2)) - grid**2 / 2
    chances = np.tensordot(special.softmax(marginal), np.exp(joint - totals) * weights, 1)
    truth = {"theta": weighted_moments(grid[:, None], marginal)} if moves else {}
    for name, own in zip("ab", nodes, strict=True):
        truth[name] = chances @ own, chances @ own**2 - (chances @ own) ** 2
    return Case(model, truth), hyper


def mean_and_scale(moves):
    y = np.random.default_rng(1).normal(0, 1.2, (GROUPS, 3))
    return by_groups(
        lambda a, b, t: pm.Normal("y", pt.exp(t / 4 - 0.5) * a, pt.exp(0.3 * b), observed=y),
        lambda a, b, t: stats.norm.logpdf(y, np.exp(t / 4 - 0.5) * a, np.exp(0.3 * b)),
        moves,
    )


def zero_inflated(moves):
    """θ is the likelihood's own."""
    y = np.random.default_rng(2).choice([0, 0, 0, 1, 2, 3, 5, 9], (GROUPS, 3))

    def likelihood(a, b, t):
        psi, mean = pm.math.invlogit(1 + b), pt.exp(1 + a / 2)
        pm.ZeroInflatedNegativeBinomial("y", psi, mean, pt.exp(1 + t / 2), observed=y)

    def log_likelihood(a, b, t):
        psi, mean, alpha = special.expit(1 + b), np.exp(1 + a / 2), np.exp(1 + t / 2)
        counts = stats.nbinom.pmf(y, alpha, alpha / (alpha + mean))
        return np.log((1 - psi) * (y == 0) + psi * counts)

    return by_groups(likelihood, log_likelihood, moves)


def ordinal(moves):
    y = np.random.default_rng(3).integers(3, size=(GROUPS, 3))

    def likelihood(a, b, t):
        eta, cuts = (a + b * np.arange(3) / 4).ravel(), pt.exp(t / 2) * np.array([-1.0, 1])
        pm.OrderedLogistic("y", eta, cuts, observed=y.ravel(), compute_p=False)

    def log_likelihood(a, b, t):
        eta, cuts = a + b * np.arange(3) / 4, np.exp(t / 2) * np.array([-np.inf, -1, 1, np.inf])
        return np.log(special.expit(cuts[y + 1] - eta) - special.expit(cuts[y] - eta) + 1e-300)

    return by_groups(likelihood, log_likelihood, moves)


def baseline(moves):
    """θ is a rate that multiplies the field's exponential, so the field's mean moves with it."""
    y = np.random.default_rng(6).poisson(4, (GROUPS, 3))

    def mean(a, b, t, exp):
        return 4 * exp(t / 2) * exp(a / 2 + b * np.arange(3) / 8)

    return by_groups(
        lambda *given: pm.Poisson("y", mean(*given, pt.exp), observed=y),
        lambda *given: stats.poisson.logpmf(y, mean(*given, np.exp)),
        moves,
    )


def frailty(moves):
    """Given k and the level, each frailty has a Gamma posterior."""
    y = np.random.default_rng(4).negative_binomial(3, 0.6, (GROUPS, 1)) + np.array([0, 1])
    with pm.Model() as model:
        k = pm.LogNormal("k", 1.5, 0.5) if moves else np.exp(1.5)
        w = pm.Gamma("w", k, k, shape=GROUPS)
        pm.Poisson("y", w[:, None] * pt.exp(pm.Normal("level")), observed=y)
    axes = np.linspace(-1, 4, 101) if moves else [1.5], np.linspace(-0.5, 2.5, 151)
    logs, level = np.array(np.meshgrid(*axes)).reshape(2, -1, 1)
    k, totals = np.exp(logs), y.sum(axis=1)
    shape, rate = k + totals, k + 2 * np.exp(level)
    weights = stats.nbinom.logpmf(totals, k, k / rate).sum(axis=1, keepdims=True)
    weights = np.ravel(weights - level**2 / 2 - 2 * (logs - 1.5) ** 2)
    mean, between = weighted_moments(shape / rate, weights)
    truth = {"w": (mean, between + weighted_moments(shape / rate**2, weights)[0])}
    truth |= {"level": weighted_moments(level, weights)}
    return Case(model, truth | ({"k": weighted_moments(k, weights)} if moves else {})), None


def slopes(moves):
    """The abilities integrate out, and the rest is weighted from the prior."""
    y = np.random.default_rng(5).normal(size=(14, 5)) + np.linspace(-1.5, 1.5, 14)[:, None]
    with pm.Model() as model:
        noise = pm.LogNormal("noise", 0, 0.2) if moves else 1.0
        slope = pm.LogNormal("slope", 0, 0.3, shape=5)
        pm.Normal("y", slope * pm.Normal("ability", shape=14)[:, None], noise, observed=y)
    logs = stats.qmc.MultivariateNormalQMC(np.zeros(6), rng=0).random(2**18)
    slope, noise = np.exp(0.3 * logs[:, :5]), np.exp(0.2 * moves * logs[:, 5:])
    precision = 1 + np.sum((slope / noise) ** 2, axis=1, keepdims=True)
    means = slope @ y.T / noise**2 / precision
    weights = (precision * means**2 - np.log(precision) - np.sum(y**2, axis=1) / noise**2) / 2
    weights = np.sum(weights - 5 * np.log(noise), axis=1)
    mean, between = weighted_moments(means, weights)
    truth = {"ability": (mean, between + weighted_moments(1 / precision, weights)[0])}
    return Case(model, truth | {"slope": weighted_moments(slope, weights)}), None


COSTLY, SLOW = pytest.mark.costly, pytest.mark.slow


@pytest.mark.parametrize(
    ("make_case", "moves", "kind", "follows"),
    [
        pytest.param(mean_and_scale, True, pcn.InfHMC, False, marks=COSTLY),
        pytest.param(mean_and_scale, False, pcn.PCN_MV, False, marks=SLOW),
        pytest.param(zero_inflated, True, pcn.InfHMC, True, marks=SLOW),
        pytest.param(ordinal, True, pcn.PCNL_V, True, marks=SLOW),
        pytest.param(baseline, True, pcn.InfHMC, True, marks=SLOW),
        pytest.param(frailty, True, pcn.InfHMC, True, marks=COSTLY),
        pytest.param(frailty, False, pcn.InfHMC, False, marks=SLOW),
        pytest.param(slopes, True, pcn.InfHMC, False, marks=SLOW),
    ],
)
def test_it_passes_the_harness(make_case, moves, kind, follows):
    case, hyper = make_case(moves)
    step = kind(model=case.model, hyper=hyper)
    check(case, lambda: step, draws=2000, tune=210, least_ess=100)
    engine = step._live_chain().engine
    quadratic = engine.state.tuned.fit.quadratic
    assert engine.posterior.context.hyper.size == moves
    assert quadratic.is_coupled == (make_case in (mean_and_scale, zero_inflated, frailty))
    assert follows == bool(quadratic.probe and quadratic.probe.coupling)
    assert quadratic.lean is not None or not follows


@COSTLY
def test_a_model_with_no_gaussian_variable():
    """Given the concentration, each chance has a Beta posterior."""
    y = stats.betabinom.rvs(12, 3, 3, size=GROUPS, random_state=7)
    with pm.Model() as model:
        k = pm.LogNormal("k", 1, 0.7)
        pm.Binomial("y", 12, pm.Beta("p", k, k, shape=GROUPS), observed=y)
        step = pcn.auto()
    logs = np.linspace(-2, 4, 301)[:, None]
    k = np.exp(logs)
    weights = stats.betabinom.logpmf(y, 12, k, k).sum(axis=1) + stats.norm.logpdf(
        logs[:, 0], 1, 0.7
    )
    means, variances = stats.beta.stats(k + y, k + 12 - y)
    mean, between = weighted_moments(means, weights)
    truth = {"p": (mean, between + weighted_moments(variances, weights)[0])}
    assert isinstance(step, pcn.InfHMC)
    case = Case(model, truth | {"k": weighted_moments(k, weights)})
    check(case, lambda: step, draws=2000, tune=210, least_ess=100)


@SLOW
def test_a_walk_beside_a_dense_term(monkeypatch):
    only(BorderedCholesky, monkeypatch)
    design, y = RNG.normal(0, 0.15, (30, 20)), RNG.normal(size=30).cumsum() / 2
    with pm.Model() as model:
        walk = pm.LogNormal("s", -1, 0.5) * pm.Normal("steps", shape=30).cumsum()
        pm.Normal("y", walk + design @ pm.Normal("b", shape=20), 0.5, observed=y)
    logs, times = np.linspace(-4, 2, 201), np.arange(1, 31)
    spreads = np.exp(2 * logs)[:, None, None] * np.minimum.outer(times, times)
    spreads += design @ design.T + np.eye(30) / 4
    solved = np.linalg.solve(spreads, y)
    weights = -(np.linalg.slogdet(spreads)[1] + solved @ y) / 2 - 2 * (logs + 1) ** 2
    variances = 1 - np.einsum("ij,kij->kj", design, np.linalg.solve(spreads, design[None]))
    mean, between = weighted_moments(solved @ design, weights)
    truth = {"b": (mean, between + weighted_moments(variances, weights)[0])}
    truth["s"] = weighted_moments(np.exp(logs)[:, None], weights)
    step = pcn.auto(model=model)
    check(Case(model, truth), lambda: step, draws=1500, tune=210)
    assert type(step._live_chain().engine.reference()) is BorderedCholesky


def calibrated_scales(observed):
    group = np.arange(132) % 33
    effects = pm.LogNormal("theta", -0.5, 0.3) * pm.Normal("z", shape=(2, 33))
    return pm.Normal("y", effects[0, group], pt.exp(effects[1, group]), observed=observed), "z"


def calibrated_frailties(observed):
    k = pm.LogNormal("theta", 1.5, 0.4)
    rate = pm.Gamma("w", k, k, shape=66)[np.arange(132) % 66] * pt.exp(pm.Normal("a", 0.5, 0.3))
    return pm.Poisson("y", rate, observed=observed), "w"


@SLOW
@pytest.mark.parametrize("build", [calibrated_scales, calibrated_frailties])
def test_simulation_based_calibration(build):
    rng, n_runs, n_ranks, tune, thin = np.random.default_rng(0), 80, 10, 30, 6
    with pm.Model() as model:
        y, effects = build(pm.Data("data", np.zeros(132)))
        step = pcn.auto(substeps=1)
    values = [model.rvs_to_values[rv] for rv in model.free_RVs]
    free = [pt.log(rv) if model.rvs_to_transforms[rv] else rv for rv in model.free_RVs]
    likelihood, ranks = model.compile_logp(y), []
    name = model.rvs_to_values[model[effects]].name
    for data, *truth in zip(*pm.draw([y, *free], n_runs, random_seed=rng), strict=True):
        pm.set_data({"data": data}, model=model)
        step.setup_chain(rng, tune, 0)
        points = [model.initial_point()]
        for index in range(tune + thin * (n_ranks - 1)):
            step.tune = index < tune
            points.append(step.step(points[-1])[0])
        truth = {value.name: np.asarray(x) for value, x in zip(values, truth, strict=True)}
        summaries = np.array(
            [
                [p["theta_log__"], *p[name].flat[[0, -1]], p[name].var(), likelihood(p)]
                for p in (truth, *points[tune + thin :: thin])
            ]
        )
        ranks.append(np.sum(summaries[1:] < summaries[0], axis=0))
    assert step._live_chain().engine.state.tuned.fit.quadratic.is_coupled
    for column in np.transpose(ranks):
        histogram = np.bincount(column * 5 // n_ranks, minlength=5)
        assert stats.chisquare(histogram).pvalue > harness.FALSE_ALARM_RATE

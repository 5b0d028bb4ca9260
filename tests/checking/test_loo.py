import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_pcn as pcn
from pymc_pcn.checking import cross_validation
from tests.checking.known import Linear, counts, linear, result_of
from tests.harness import sample

POINT = 0.05  # half of what the manual promises, where the likelihood is not Gaussian


def loo(result, model, **keywords):
    return pcn.loo(result, model=model, progressbar=False, **keywords)


def pointwise(found):
    return (found.elpd_i if hasattr(found, "elpd_i") else found.loo_i).to_numpy()


def assert_near(found, case, groups):
    gaps = abs(pointwise(found) - case.left_out(groups))
    np.testing.assert_array_less(gaps, 4 * case.errors(groups, found.n_samples) + 1e-6)


@pytest.fixture(autouse=True)
def fewer_draws(monkeypatch):
    monkeypatch.setattr(cross_validation, "N_DRAWS", (400, 400))


@pytest.mark.parametrize("name", ["Besag", pytest.param("Vecchia", marks=pytest.mark.slow)])
def test_it_matches_the_closed_form(name):
    case = linear(name)
    found, own = loo(case.result(), case.model), np.arange(case.y.size)
    assert_near(found, case, own)
    np.testing.assert_allclose(found.pit, [case.pit(k) for k in own], atol=POINT)
    assert (found.pareto_k < cross_validation.FLAG).all()
    assert list(az.compare({"a": found, "b": loo(case.result(1, 100), case.model)}).index)


@pytest.mark.parametrize("few_groups", [1, 1000])
@pytest.mark.parametrize("is_random", [False, pytest.param(True, marks=pytest.mark.costly)])
def test_groups_by_either_route(monkeypatch, few_groups, is_random):
    monkeypatch.setattr(cross_validation, "FEW_GROUPS", few_groups)
    monkeypatch.setattr(cross_validation, "N_DRAWS", (100, 100))
    case, groups = linear("space and time", is_random), np.array(list("gfedcba" * 2 + "aaahhii"))
    found = loo(case.result(), case.model, groups=groups)
    assert_near(found, case, groups)
    assert list(found.pareto_k["group"]) == sorted(set(groups)) and found.pit.shape == (21,)


def test_observations_that_share_a_value():
    case = Linear("uneven AR1", np.r_[0:7, 0:4, 0, 0], is_random=False)
    found = loo(case.result(count=100), case.model)
    np.testing.assert_allclose(pointwise(found), case.left_out(np.arange(13)), atol=1e-6)


@pytest.mark.costly
def test_an_effect_for_each_count():
    model, result, _, expected = counts(np.array([0, 0, 1, 2, 0, 7, 30, 3, 1, 0, 12, 4]))
    np.testing.assert_allclose(pointwise(loo(result(0), model)), expected, atol=POINT)


@pytest.mark.costly
def test_two_predictors_and_two_variables():
    """Each site's effects are its own, so leaving a site out leaves their prior."""
    rng = np.random.default_rng(0)
    y, present = rng.normal(size=6), rng.integers(2, size=6)
    with pm.Model() as model:
        u, v = pm.Normal("u", shape=6), pm.Normal("v", 0, 0.4, shape=6)
        pm.Normal("y", u, pm.math.exp(v), observed=y)
        pm.Bernoulli("present", logit_p=u, observed=present)
    u, v = rng.normal(size=(2, 400_000, 1))
    logs = [stats.norm.logpdf(y, u, np.exp(0.4 * v)), special.log_expit((2 * present - 1) * u)]
    both, first, second = (np.log(np.exp(x).mean(axis=0)) for x in (sum(logs), *logs))
    with model:
        idata, names = sample(model, pcn.auto(), 500, 200), ["y", "present"]
    sites = loo(idata, model, var_name=names, groups=dict.fromkeys(names, range(6)))
    np.testing.assert_allclose(pointwise(sites), both, atol=POINT)
    each = pointwise(loo(idata, model, var_name=names))
    np.testing.assert_allclose(each, np.r_[both - second, both - first], atol=2 * POINT)
    with pytest.raises(ValueError, match="Name one or more"):
        loo(idata, model)


@pytest.mark.costly
def test_a_posterior_with_two_modes_is_flagged():
    """The data tell only each effect's size, so a Gaussian covers one of its two signs."""
    rng, y = np.random.default_rng(0), np.array([1.0, 2, 1.5, 0.8])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u", shape=4) ** 2, 0.1, observed=y)
    grid = np.linspace(-3, 3, 6001)
    weights = special.softmax(stats.norm.logpdf(y[:, None], grid**2, 0.1) - grid**2 / 2, axis=1)
    draws = np.transpose([rng.choice(grid, 400, p=own) for own in weights])
    with pytest.warns(UserWarning, match="Do not trust loo at 4 of 4"):
        assert (loo(result_of({"u": draws}), model).pareto_k >= 1).all()


@pytest.mark.slow
def test_a_bernoulli_process_matches_refits():
    """By importance sampling from the prior, which for so few points is exact enough."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 12)
    y = rng.random(12) < special.expit(3 * np.sin(5 * x))
    with pm.Model() as model:
        eta = pm.LogNormal("eta", 0.7, 0.3)
        f = pm.gp.Latent(cov_func=eta**2 * pm.gp.cov.Matern32(1, 0.3)).prior("f", x[:, None])
        pm.Bernoulli("y", logit_p=f, observed=y)
        idata = pm.sample(
            1000, chains=2, cores=1, nuts_sampler="pymc", random_seed=0, progressbar=False
        )
    root = np.linalg.cholesky(pm.gp.cov.Matern32(1, 0.3)(x[:, None]).eval() + 1e-9 * np.eye(12))
    prior = rng.lognormal(0.7, 0.3, (10**6, 1)) * rng.normal(size=(10**6, 12)) @ root.T
    logs = special.log_expit((2 * y - 1) * prior)
    total = logs.sum(axis=1, keepdims=True)
    expected = special.logsumexp(total) - special.logsumexp(total - logs, axis=0)
    np.testing.assert_allclose(pointwise(loo(idata, model)), expected, atol=0.1)


def test_the_wrong_result_is_refused():
    case, other = linear("Besag"), linear("second-order walk")
    result, posterior = case.result(count=400), case.result(count=400)["posterior"].to_dataset()
    wider = result_of(
        {
            k: x.to_numpy().reshape(400, *x.shape[2:]) * (1 + 2 * (k == "x"))
            for k, x in posterior.items()
        }
    )
    observed = result.copy()
    observed["observed_data"] = posterior[["x"]].isel(chain=0, draw=0).rename(x="y")
    for given, model, message in [
        (result, None, "needs the model"),
        (result, other.model, "shape"),
        (result_of({"s": np.full(400, 0.5)}), case.model, "no 'x'.*keep them all"),
        (result.isel(draw=slice(9)), case.model, "100 draws or more"),
        (wider, case.model, "not from this model's posterior"),
        (observed, case.model, "do not observe the same 'y'"),
    ]:
        for function in (pcn.loo, pcn.evidence):
            with pytest.raises((ValueError, TypeError), match=message):
                function(given, model=model)
    with pytest.raises(ValueError, match="`groups` has shape"):
        loo(result, case.model, groups=[1, 2])

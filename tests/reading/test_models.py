"""Models as users write them: every term of the log-density counts, whatever its form."""

import logging

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats

import pymc_pcn as pcn
from pymc_pcn.reading.potential.logistic import logistic
from pymc_pcn.reading.target import Target
from tests import harness
from tests.harness import Case, check

X = np.linspace(0, 1, 9)
Y = np.sin(5 * X)
LABELS = (Y > 0).astype(int)
GROUPS = np.arange(27) % 9
COV = pm.gp.cov.Matern52(1, ls=0.3)


def field(name="f", **keywords):
    return pcn.KLPrior(name, pcn.DenseBasis(COV, X), **keywords)


def several_terms():
    f = field(mean=pm.Normal("b", 1, 2))
    pm.Bernoulli("labels", logit_p=f, observed=LABELS)
    pm.Poisson("counts", pt.exp(f[GROUPS] + field("g")[GROUPS] / 2), observed=GROUPS % 3)
    pm.Potential("penalty", -pt.sum(pt.diff(f) ** 2))


def missing_data():
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("y", field(), pm.HalfNormal("noise"), observed=np.where(X > 0.7, np.nan, Y))


def downstream_latents():
    f = field()
    rate = pm.Gamma("rate", 2, pt.exp(f))
    pm.Poisson("y", rate * pt.exp(pm.Normal("z", f, pt.exp(f / 3))), observed=LABELS)


def regression():
    design = np.c_[X, X**2]
    beta = pm.MvNormal("beta", [1, -1], [[2, 0.5], [0.5, 1]])
    effects = pm.Normal("effects", [0, 1, 2], [1, 2, 3])
    pm.StudentT("y", nu=4, mu=design @ beta + effects[GROUPS[:9] % 3] - field(), observed=Y)


def random_kernel():
    cov = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern32(1, ls=pt.exp(pm.Normal("log_ell")))
    f = pm.gp.Latent(cov_func=cov).prior("f", X[:, None])
    g = pm.gp.Latent(cov_func=cov).prior("g", X[:, None], reparameterize=False)
    h = pm.gp.HSGP(m=[6], c=2.0, cov_func=cov, parametrization="centered").prior("h", X[:, None])
    pm.Normal("y", f + g + h, pm.HalfNormal("noise"), observed=Y)


def several_outputs():
    f = pm.gp.Latent(cov_func=COV).prior("f", X[:, None], n_outputs=3)
    g = pm.MvNormal("g", np.zeros(3), np.eye(3) + 1, shape=(9, 3))
    pm.Categorical("y", logit_p=f.T + g, observed=GROUPS[:9] % 3)


def bounds():
    f = field()
    pm.TruncatedNormal("y", f, 1.0, lower=np.where(X > 0.5, -2, -3), observed=Y)
    pm.Potential("room", pt.minimum(np.where(X > 0.5, 0.1, np.inf) - f, 0))
    pm.OrderedLogistic("grade", f, np.array([-1.0, 1.0]), observed=GROUPS[:9] % 3)


def grid_and_sparse_operator():
    basis = pcn.CirculantBasis(pm.gp.cov.Matern32(2, ls=0.2), (3, 4))
    f = pcn.KLPrior("f", basis, mean=pm.Data("trend", np.arange(4.0)))
    operator = pytensor.sparse.as_sparse_variable(
        sparse.csr_matrix(np.eye(9, 12) + np.eye(9, 12, 2))
    )
    pm.Normal(
        "y",
        pytensor.sparse.structured_dot(operator, f.reshape((12, 1)))[:, 0],
        0.5,
        observed=pm.Data("data", Y),
    )


def recursion():
    shocks = pm.Normal("shocks", shape=9)
    path = pytensor.scan(
        lambda shock, last: 0.8 * last + shock, shocks, pt.zeros(()), return_updates=False
    )
    pm.Normal("y", path, observed=Y)


def mixture():
    means = pm.Normal("means", [-1, 1], 2)
    pm.Normal("y", means[pm.Bernoulli("which", 0.5, shape=9)] + field(), 0.5, observed=Y)


@pytest.mark.costly
@pytest.mark.parametrize(
    "build",
    [
        *(several_terms, missing_data, downstream_latents, regression, random_kernel),
        *(several_outputs, bounds, grid_and_sparse_operator, recursion, mixture),
    ],
)
def test_the_target_is_pymcs_own_log_density(build):
    """Between two random values of the block, and so up to a constant; then the step runs."""
    with pm.Model() as model:
        build()
        step = pcn.PCNL_V()
    posterior, rng = harness.posterior_of(step), np.random.default_rng(0)
    terms = [x for x in (*model.basic_RVs, *model.potentials) if x.name != "y_unobserved"]
    target, logp = step._live_chain().target, model.compile_logp(terms, mode="FAST_COMPILE")
    point = model.initial_point()
    point |= {name: point[name] + rng.normal(0, 0.3) for name in target.hyper_names}
    posterior.context = context = target.condition(point)
    gaps = []
    for coeffs in rng.normal(0, 0.5, (3, target.n_modes)):
        values = {name: x[0] for name, x in target.colour(coeffs[None], context).items()}
        np.testing.assert_allclose(target.whiten(point | values, context), coeffs, atol=1e-6)
        # Where a scale reads the block, whitening has a Jacobian that is not constant.
        jacobian = 0.0
        if build is downstream_latents:
            jacobian = np.sum(pcn.DenseBasis(COV, X).apply(values["f_coeffs"])) / 3
        ours = -posterior.locate(coeffs, context).potential - coeffs @ coeffs / 2
        gaps.append(logp(point | values) + jacobian - ours)
    assert np.ptp(gaps) < 1e-6

    field_map, direction = context.field_map, rng.normal(size=target.n_modes)
    slope = field_map.adjoint(posterior.gradient(field_map(coeffs))[1]) @ direction
    ends = [posterior.potential(field_map(coeffs + h * direction)) for h in (1e-6, -1e-6)]
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-4)

    moved = point
    for _ in range(30):
        moved, _ = step.step(moved)
    assert np.isfinite(logp(moved))
    assert all(np.any(moved[name] != point[name]) for name in step.var_names)


def test_the_cut_is_the_linear_predictor_even_if_observations_repeat():
    with pm.Model() as model:
        pm.Normal("y", field(mean=pm.Normal("b"))[GROUPS], 0.5, observed=Y[GROUPS])
    target = Target(model, model.free_RVs, [], model.initial_point())
    assert target.graph.field_size == 9


def test_a_hierarchy_of_gaussians_and_missing_data():
    y = np.where(X > 0.7, np.nan, Y)
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        z = pm.Normal("z", field(mean=pm.Normal("b", 1, 2)), 0.4)
        pm.Normal("y", z, 0.3, observed=y)
    prior = harness.matern(X, 2.5, 0.3) + 4 + 0.4**2 * np.eye(9)
    seen = ~np.isnan(y)
    mean, covariance = harness.linear_posterior(np.ones(9), prior, np.eye(9)[seen], y[seen], 0.3)
    unseen = mean[~seen], np.diag(covariance)[~seen] + 0.3**2
    truth = {"z": (mean, covariance), "y_unobserved": unseen}
    check(Case(model, truth), pcn.PCN_MV, draws=2000)


def test_with_no_likelihood_the_posterior_is_the_prior():
    with pm.Model() as model:
        pm.Normal("x", [1, 2], [3, 4])
    for step in (pcn.PCN_MV, pcn.InfHMC, pcn.AuxMarginal):
        check(Case(model, {"x": ([1, 2], [9, 16])}), step, draws=1000)


def latent(**keywords):
    return pm.gp.Latent(mean_func=pm.gp.mean.Constant(0.5), cov_func=COV).prior(
        "f", X[:, None], **keywords
    )


def hsgp():
    return pm.gp.HSGP(m=[12], c=2.5, cov_func=COV).prior("f", X[:, None])


def multivariate():
    return pm.MvNormal("f", X, chol=np.linalg.cholesky(0.6 ** abs(np.subtract.outer(X, X) * 8)))


@pytest.mark.costly
@pytest.mark.parametrize(
    "make_field", [latent, *(pytest.param(f, marks=pytest.mark.slow) for f in (hsgp, multivariate))]
)
def test_existing_models_agree_with_nuts(make_field):
    with pm.Model() as model:
        f = make_field()
        pm.Bernoulli("y", logit_p=2 * f + pm.Normal("slope", 1, 2) * X, observed=LABELS)
        # PyTensor 2's C backend, with no BLAS, gets this very log-density wrong.
        nuts = pm.NUTS(compile_kwargs={"mode": "NUMBA"})
        reference = harness.sample(model, nuts, draws=2500, tune=500)
        for step in (pcn.PCN_MV(), pcn.PCNL_V(adaptation="moments"), pcn.AuxMarginal()):
            harness.assert_same_posterior(harness.sample(model, step), reference, ["f", "slope"])


def test_a_constant_covariance_is_rotated_into_its_eigenbasis():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=latent(), observed=LABELS)
        step = pcn.PCN_MV(adaptation="moments")
    step.step(model.initial_point())
    eigenvalues = pcn.DenseBasis(COV, X).eigenvalues
    np.testing.assert_allclose(harness.posterior_of(step).modes.variances, eigenvalues, atol=1e-5)


def test_with_no_vars_the_step_splits_the_model_and_says_how(caplog):
    with pm.Model(), caplog.at_level(logging.INFO, logger="pymc"):
        ell, eta = pt.exp(pm.Normal("log_ell")), pm.HalfNormal("eta")
        basis = pcn.DenseBasis(eta**2 * pm.gp.cov.ExpQuad(1, ls=ell), X)
        f = pcn.KLPrior("f", basis, mean=pm.Normal("b"))
        spread = pm.HalfNormal("spread", shape=27)[:9] + pm.Poisson("k", 2)
        pm.Normal("y", f, spread, observed=Y)
        assert pcn.PCN_MV().var_names == ("b", "f_coeffs", "log_ell", "eta_log__")
        assert pcn.PCN().var_names == ("b", "f_coeffs")
        assert pcn.PCN([f]).var_names == ("f_coeffs",)
        assert pcn.PCN_MV(hyper=[eta]).var_names == ("b", "f_coeffs", "eta_log__")
    assert "hyper ['log_ell', 'eta'], left to PyMC ['spread', 'k']" in caplog.text
    assert "adaptation='auto' chose 'low_rank'" in caplog.text


@pytest.mark.parametrize("route", [{}, harness.PYTHON_ROUTE])
def test_the_logistic_gradient_is_finite_far_out(route):
    with pm.Model():
        pm.Bernoulli("y", logit_p=pm.Normal("u", shape=4), observed=[0, 1, 0, 1])
        posterior = harness.posterior_of(pcn.PCNL(**route))
    potential, gradient = posterior.gradient(np.array([800.0, 800, -800, -800]))
    assert potential == pytest.approx(1600)
    np.testing.assert_allclose(gradient, [1, 0, 0, -1], atol=1e-300)


def test_fast_logistic_is_accurate_to_rounding():
    x = np.r_[stats.norm.ppf(np.linspace(0, 1, 9999)) * 5, np.linspace(-707, 707, 999), 900]
    softplus, sigmoid = logistic(x)
    np.testing.assert_allclose(softplus, special.softplus(x), rtol=2e-15)
    np.testing.assert_allclose(sigmoid, special.expit(x), rtol=2e-15)


def test_equal_terms_on_a_hyperparameter_each_count():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 1)
        pm.Normal("x", 0, rate)
        for index in range(40):
            pm.Poisson(f"count_{index}", rate, observed=3)
    check(Case(model, {"rate": stats.gamma.stats(2 + 120, scale=1 / 41)}), pcn.PCN_MV, draws=1000)


def test_new_data_may_make_an_offset_infinite():
    with pm.Model() as model:
        exposure = pm.Data("exposure", np.ones(9))
        pm.Poisson("y", pt.exp(field() + field("g") + pt.log(exposure)), observed=LABELS)
        step = pcn.PCN(**harness.PYTHON_ROUTE)
        pm.set_data({"exposure": LABELS * 1.0})
    point, [record] = step.step(model.initial_point())
    assert record["potential"] == pytest.approx(
        -model.compile_logp(model["y"], mode="FAST_COMPILE")(point)
    )


def test_a_shape_that_another_variable_controls_is_refused():
    with pm.Model() as model:
        pm.Normal("y", field()[: pm.DiscreteUniform("k", 1, 9)].sum(), observed=1.0)
        step = pcn.PCN(**harness.PYTHON_ROUTE)
    logp, point = model.compile_logp(model["y"], mode="FAST_COMPILE"), model.initial_point()
    point, [record] = step.step(point)
    assert record["potential"] == pytest.approx(-logp(point))
    with pytest.raises(ValueError, match=r"mask with pt\.where"):
        step.step(point | {"k": np.array(2)})


def test_an_amplitude_that_starts_at_zero_still_shapes_the_basis():
    with pm.Model():
        f = pcn.KLPrior("f", pcn.DenseBasis(pm.Normal("eta") ** 2 * COV, X))
        pm.Normal("y", f + np.empty((9, 0)) @ pm.Normal("none", shape=0), observed=Y)
        step = pcn.PCN_MV(**harness.PYTHON_ROUTE)
    assert step._live_chain().target.field_inputs == {"eta"}

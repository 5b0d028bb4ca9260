"""The one exactness harness: known posteriors, and tolerances from the Monte Carlo error."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import stats

import pymc_pcn as pcn
from tests.moments import (  # noqa: F401
    FALSE_ALARM_RATE,
    assert_moments,
    effective_size,
    linear_posterior,
    matern,
    mean_and_error,
    weighted_moments,
)

PYTHON_ROUTE = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


@dataclass
class Case:
    """A model, with the true posterior mean and covariance, or variances, of some variables."""

    model: pm.Model
    truth: dict
    may_fail: bool = False  # whether part of the prior has no density


def sample(model, step, draws=3000, tune=400, chains=1, seed=1, **keywords):
    defaults = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample(
        draws, tune=tune, chains=chains, step=step, model=model, random_seed=seed,
        **defaults | keywords,
    )  # fmt: skip


def posterior_of(step):
    return step._live_chain().engine.posterior


def table(idata, name):
    """Draws as (chain, draw, value)."""
    values = np.asarray(idata.posterior[name].values, dtype=float)
    return values.reshape(*values.shape[:2], -1)


def check(case, make_step, least_ess=150, **keywords):
    with case.model:
        idata = sample(case.model, make_step(), **keywords)
    for name, (mean, variance) in case.truth.items():
        assert_moments(table(idata, name), mean, variance, least_ess, label=name)
    failed, made = (float(idata.sample_stats[stat].sum()) for stat in ("n_failed", "n_evals"))
    assert case.may_fail or failed <= 1e-3 * made, f"{failed:.0f} of {made:.0f} evaluations failed"
    return idata


def assert_same_posterior(idata, other, names):
    for name in names:
        draws = table(other, name)
        mean, mean_error, _ = mean_and_error(draws)
        variance, variance_error, _ = mean_and_error((draws - mean) ** 2)
        errors = mean_error, variance_error
        assert_moments(table(idata, name), mean, variance, errors=errors, label=name)


def conjugate(basis=None, covariance=None, noise=0.6, through=None):
    """A field with a non-zero mean, observed at some points, maybe `through` a black box."""
    if basis is None:
        x = np.linspace(0, 1, 12)
        basis = pcn.DenseBasis(1.5 * pm.gp.cov.Matern32(1, ls=0.4), x)
        covariance = 1.5 * matern(x, 1.5, 0.4)
    rng = np.random.default_rng(3)
    size = int(np.prod(basis.shape))
    mean = np.linspace(1, 2, size)
    seen = np.sort(rng.choice(size, min(size // 2, 8), replace=False))
    y = rng.normal(0.5, 1, seen.size)
    with pm.Model() as model:
        f = pcn.KLPrior("f", basis, mean=mean.reshape(basis.shape)).ravel()
        predicted = f[seen] if through is None else through(np.eye(size)[seen])(f)
        pm.Normal("y", predicted, noise, observed=y)
    truth = linear_posterior(mean, covariance, np.eye(size)[seen], y, noise)
    return Case(model, {"f": truth})


def by_quadrature(likelihood, log_likelihood, half_width=7.0, may_fail=False):
    """Two coefficients behind three values. `log_likelihood` is `likelihood` again, in SciPy."""
    vectors = np.array([[0.8, 0.5], [0.6, -0.3], [0.2, -0.9]])
    eigenvalues, mean = np.array([2.0, 0.7]), np.array([0.4, -0.2, 0.1])
    with pm.Model() as model:
        likelihood(pcn.KLPrior("f", pcn.MatrixBasis(vectors, eigenvalues), mean=mean))
    axis = np.linspace(-half_width, half_width, 1201)
    coeffs = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    fields = mean + coeffs * np.sqrt(eigenvalues) @ vectors.T
    log_weights = log_likelihood(fields) - (coeffs**2).sum(axis=1) / 2
    return Case(model, {"f": weighted_moments(fields, log_weights, jointly=True)}, may_fail)


def skewed():
    counts = np.array([0, 3, 0])
    return by_quadrature(
        lambda f: pm.Poisson("y", pm.math.exp(f), observed=counts),
        lambda f: stats.poisson.logpmf(counts, np.exp(f)).sum(axis=1),
    )


def heavy_tailed():
    """The observations disagree, so the likelihood curves the wrong way between them."""
    y = np.array([2.5, -0.5, 0.3])
    return by_quadrature(
        lambda f: pm.StudentT("y", nu=2, mu=f, sigma=0.3, observed=y),
        lambda f: stats.t.logpdf(y, 2, f, 0.3).sum(axis=1),
    )

"""The one exactness harness: known posteriors, and tolerances from the Monte Carlo error."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import stats
from scipy.spatial import distance

import pymc_pcn as pcn
from examples.diagnostics import effective_size

FALSE_ALARM_RATE = 1e-4  # for each check of a correct sampler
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


def table(idata, name):
    """Draws as (chain, draw, value)."""
    values = np.asarray(idata.posterior[name].values, dtype=float)
    return values.reshape(*values.shape[:2], -1)


def mean_and_error(draws):
    """The mean of each value, its Monte Carlo standard error, and the effective size."""
    size = effective_size(draws)
    return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(size), size


def functionals(covariance):
    """Each value, and what sees correlations: first and second differences, and projections."""
    identity = np.eye(len(covariance))
    differences = [np.diff(identity, order, axis=0) for order in (1, 2)]
    projections = np.random.default_rng(0).normal(size=(6, len(covariance)))
    rows = np.vstack(
        [identity, *(rows[:: 1 + len(rows) // 16] for rows in differences), projections]
    )
    variances = np.einsum("ij,jk,ik->i", rows, covariance, rows)
    return rows[variances > 1e-9 * covariance.max()]


def assert_moments(draws, mean, variance, least_ess=150, errors=(0, 0), label=""):
    """`errors` are those of the two true moments, if they were sampled too."""
    if np.ndim(variance) == 2:
        rows = functionals(variance)
        draws, mean, variance = draws @ rows.T, rows @ mean, np.diag(rows @ variance @ rows.T)
    mean, variance = np.ravel(mean), np.ravel(variance)
    limit = stats.t.isf(FALSE_ALARM_RATE / (4 * mean.size), df=least_ess)
    checks = (("mean", draws, mean), ("variance", (draws - mean) ** 2, variance))
    for (moment, values, truth), other in zip(checks, errors, strict=True):
        estimate, error, size = mean_and_error(values)
        # A chain that barely moves would have errors wide enough to pass anything.
        assert size.min() >= least_ess, f"{label} mixes too slowly: ESS {size.min():.0f}"
        score = np.abs(estimate - truth) / np.hypot(error, other)
        assert score.max() < limit, f"the {moment} of {label} is {score.max():.1f} errors off"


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


def linear_posterior(mean, covariance, operator, y, noise):
    """The mean and covariance of x ~ N(mean, covariance) given y ~ N(operator x, noise²)."""
    spread = operator @ covariance @ operator.T + noise**2 * np.eye(len(y))
    gain = np.linalg.solve(spread, operator @ covariance).T
    return mean + gain @ (y - operator @ mean), covariance - gain @ operator @ covariance


def matern(points, nu, ls):
    """The Matérn covariance of points, in NumPy: no truth here comes from one of our bases."""
    points = np.reshape(points, (len(points), -1))
    r = distance.cdist(points, points) / ls
    if nu == np.inf:
        return np.exp(-(r**2) / 2)
    r = r * np.sqrt(2 * nu)
    return {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[nu] * np.exp(-r)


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


def weighted_moments(values, log_weights, jointly=False):
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    mean = weights @ values
    shifts = values - mean
    return mean, shifts.T * weights @ shifts if jointly else weights @ shifts**2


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

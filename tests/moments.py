"""The harness's judge: moments against the truth, with tolerances from the Monte Carlo error.

It needs no PyMC, so the engine's tests use it too.
"""

import arviz as az
import numpy as np
import xarray as xr
from scipy import stats
from scipy.spatial import distance

FALSE_ALARM_RATE = 1e-4  # for each check of a correct sampler


def effective_size(draws):
    """The ESS of the mean of each value, for draws shaped (chain, draw, value)."""
    dataset = xr.Dataset(
        {"x": (("chain", "draw", "value"), draws / (draws.std(axis=(0, 1)) + 1e-300))}
    )
    return az.ess(dataset, method="mean")["x"].values * (np.ptp(draws, axis=(0, 1)) > 0)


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


def weighted_moments(values, log_weights, jointly=False):
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    mean = weights @ values
    shifts = values - mean
    return mean, shifts.T * weights @ shifts if jointly else weights @ shifts**2

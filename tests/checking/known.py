"""Linear Gaussian models with one unknown s: exact draws, and closed forms by quadrature."""

from functools import cache

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special, stats

from tests.reading import gaussian_laws as laws

GRID = np.linspace(0.0025, 0.9975, 200)
LOG_PRIOR = stats.beta.logpdf(GRID, 6, 4) + np.log(GRID[1] - GRID[0])


def result_of(draws, n_chains=2):
    arrays = {
        name: (
            ("chain", "draw", *(f"{name}_{k}" for k in range(x.ndim - 1))),
            x.reshape(n_chains, -1, *x.shape[1:]),
        )
        for name, x in draws.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(arrays)})


class Linear:
    """y = x[seen] + a + noise, where x has a law of `gaussian_laws`, and s scales the noise too."""

    def __init__(self, name, seen=None, is_random=True):
        declare, law = laws.PRIORS[name]
        size = len(law(0.6).basis)
        self.seen = np.arange(size) if seen is None else seen
        self.y = np.random.default_rng(size).normal(0.3, 0.8, self.seen.size)
        self.grid, self.log_prior = (GRID, LOG_PRIOR) if is_random else (np.array([0.6]), 0.0)
        with pm.Model() as self.model:
            s = pm.Beta("s", 6, 4) if is_random else pm.math.constant(np.float64(0.6))
            x = declare(s)
            pm.Normal("y", x.ravel()[self.seen] + pm.Normal("a"), s / 2, observed=self.y)
        self.shape, self.is_random = tuple(x.shape.eval(mode="FAST_COMPILE")), is_random
        self.priors = [
            (np.broadcast_to(own.mean, size), laws.covariance_of(own))
            for own in map(law, self.grid)
        ]

    def marginals(self):
        for s, (mean, covariance) in zip(self.grid, self.priors, strict=True):
            own = covariance[np.ix_(self.seen, self.seen)] + 1 + np.eye(self.y.size) * s**2 / 4
            yield self.y - mean[self.seen], own

    def log_weights(self, kept):
        return self.log_prior + np.array(
            [
                stats.multivariate_normal.logpdf(r[kept], cov=c[np.ix_(kept, kept)])
                for r, c in self.marginals()
            ]
        )

    def evidence(self, kept=None):
        return special.logsumexp(
            self.log_weights(np.ones(self.y.size, bool) if kept is None else kept)
        )

    def left_out(self, groups):
        return np.array([self.evidence() - self.evidence(groups != g) for g in np.unique(groups)])

    def errors(self, groups, count):
        """Of `left_out`, by importance sampling from so many draws of s."""
        whole = special.log_softmax(self.log_weights(np.ones(self.y.size, bool)))
        rests = [special.log_softmax(self.log_weights(groups != g)) for g in np.unique(groups)]
        return np.sqrt((np.exp(2 * np.array(rests) - whole).sum(axis=1) - 1).clip(0) / count)

    def pit(self, index):
        precisions = [(r, np.linalg.inv(c)[index]) for r, c in self.marginals()]
        scores = [row @ r / np.sqrt(row[index]) for r, row in precisions]
        return special.softmax(self.log_weights(np.arange(self.y.size) != index)) @ special.ndtr(
            scores
        )

    def result(self, seed=0, count=1000):
        rng, rows = np.random.default_rng(seed), []
        weights = special.softmax(self.log_weights(np.ones(self.y.size, bool)))
        places, marginals = rng.choice(self.grid.size, count, p=weights), list(self.marginals())
        for place in places:
            (mean, covariance), (residuals, marginal) = self.priors[place], marginals[place]
            values, vectors = np.linalg.eigh(covariance)
            x = vectors @ (np.sqrt(values * (values > 1e-11)) * rng.normal(size=values.size))
            a, noise = rng.normal(), rng.normal(0, self.grid[place] / 2, self.y.size)
            pull = np.linalg.solve(marginal, residuals - x[self.seen] - a - noise)
            rows.append(np.r_[mean + x + covariance[:, self.seen] @ pull, a + pull.sum()])
        rows = np.array(rows)
        draws = {"x": rows[:, :-1].reshape(-1, *self.shape), "a": rows[:, -1]}
        return result_of(draws | ({"s": self.grid[places]} if self.is_random else {}))


@cache
def linear(name, is_random=True):
    return Linear(name, is_random=is_random)


def counts(y):
    """An effect for each count, so that everything is a pair of one-dimensional integrals."""
    with pm.Model() as model:
        sd = 3 * pm.Beta("s", 6, 4)
        pm.Poisson("y", pm.math.exp(sd * pm.Normal("z", shape=y.size)), observed=y)
    z = np.linspace(-7, 7, 1401)
    logs = stats.poisson.logpmf(y[:, None, None], np.exp(3 * GRID[:, None] * z))
    logs += stats.norm.logpdf(z) + np.log(z[1] - z[0])
    each = special.logsumexp(logs, axis=2)
    total = LOG_PRIOR + each.sum(axis=0)

    def result(seed, count=1000):
        rng = np.random.default_rng(seed)
        places = rng.choice(GRID.size, count, p=special.softmax(total))
        sums = np.exp(logs - each[..., None]).cumsum(axis=2)
        draws = [
            [z[np.searchsorted(own[k], rng.random() * own[k, -1])] for own in sums] for k in places
        ]
        return result_of({"s": GRID[places], "z": np.array(draws)})

    evidence = special.logsumexp(total)
    return model, result, evidence, evidence - special.logsumexp(total - each, axis=1)

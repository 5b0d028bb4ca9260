"""The judge of a transition alone: one step from each of many exact draws must change no moment."""

import numpy as np
from scipy import stats

from tests.moments import FALSE_ALARM_RATE


def exact_draws(draw_prior, log_likelihood, count, rng):
    """By rejection, so the log-likelihood must never exceed 0."""
    kept = []
    while sum(map(len, kept)) < count:
        rows = draw_prior(rng, 20 * count)
        kept.append(rows[np.log(rng.random(len(rows))) < log_likelihood(rows)])
    return np.vstack(kept)[:count]


def assert_invariant(starts, ends, log_density):
    """Each start is paired with its end, so the error is only that of the change between them."""
    assert (starts != ends).any(axis=1).mean() > 0.05, "it hardly moves, so it cannot be judged"
    mean, root = starts.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(starts.T)))
    level = np.median(log_density(starts))

    def features(rows):
        """Bounded, or nearly, so that their means are normal whatever the tails."""
        white = np.linalg.solve(root, (rows - mean).T).T
        near = np.tanh(np.c_[white[:, :6], white[:, -2:]] / 2)
        height = np.arcsinh(log_density(rows) - level)
        return np.c_[near, near**2, near * np.roll(near, 1, axis=1), height]

    changes = features(ends) - features(starts)
    changes = changes[:, changes.std(axis=0) > 1e-9]
    scores = np.abs(changes.mean(axis=0)) / stats.sem(changes, axis=0)
    limit = stats.t.isf(FALSE_ALARM_RATE / (2 * scores.size), df=100)
    assert scores.max() < limit, f"one step leaves a moment {scores.max():.1f} errors off"

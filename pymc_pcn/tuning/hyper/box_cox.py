"""Fit a law to θ under which some powers of it are Gaussian (Box and Cox, 1964).

They shorten the long tail of a small scale's log. And where two variances add up to one that the
data fix, they straighten the ridge.

A move's log ratio says far more than whether it was accepted. So the law is fitted to tell θ from
its proposal, as in conditional noise-contrastive estimation (Ceylan and Gutmann, 2018), with the
chance that the ratio gives as the label. That is consistent even if z makes the ratio noisy.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_pcn.moves.proposals.hyper_proposal import Warp

PRIOR_SD = 0.3  # of the powers, for each deviation of θ
SCALE = 0.9  # in deviations, of the Student-t that is most often accepted for a Gaussian
DRAWS_WEIGHT = 0.03  # of the draws' own likelihood, which keeps the law proper
MOST_DRAWS, MOST_STEPS = 300, 15

Loss = tuple[float, np.ndarray, np.ndarray]  # with its gradient and its expected Hessian


def fitted_warp(mean: np.ndarray, draws: np.ndarray, n_distinct: int, pairs: np.ndarray) -> Warp:
    """A row of `pairs` has θ, its proposal, and the posterior's and the proposal's log ratios."""
    size, sds = mean.size, draws.std(axis=0)
    pairs, lower = pairs.reshape(-1, 2 * size + 2), np.tril_indices(size)
    draws = draws[:: len(draws) // MOST_DRAWS + 1]
    points = (np.r_[draws, pairs[:, :-2].reshape(-1, size)] - mean) / sds
    count, odds, labels = len(draws), pairs[:, -1], special.expit(pairs[:, -2:].sum(axis=1))
    # Paths leave no pairs, so their draws count in full.
    weight = max(DRAWS_WEIGHT * n_distinct, 2 + size, n_distinct - len(pairs)) / count
    stiffness = np.r_[np.full(size, PRIOR_SD**-2), np.zeros(size + lower[0].size)]

    def loss(parameters: np.ndarray) -> Loss:
        logs, scores = _log_density(parameters, points)
        logits = logs[count + 1 :: 2] - logs[count::2] + odds
        slopes, own = scores[count + 1 :: 2] - scores[count::2], scores[:count]
        chances, pull = special.expit(logits), stiffness * parameters
        value = np.sum(np.logaddexp(0, logits) - labels * logits) - weight * logs[:count].sum()
        gradient = (chances - labels) @ slopes - weight * own.sum(axis=0)
        hessian = (slopes.T * (chances * (1 - chances))) @ slopes + weight * own.T @ own
        return value + pull @ parameters / 2, gradient + pull, hessian + np.diag(stiffness + 1e-6)

    covariance = np.cov(points[:count].T) + 1e-6 * np.eye(size)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    start = np.r_[np.zeros(size), points[:count].mean(axis=0), whitener[lower]]
    powers, centre, whitener = _parts(_by_scoring(loss, start), size)
    return Warp(powers / sds, centre * sds, SCALE * sds[:, None] * np.tril(np.linalg.inv(whitener)))


def _by_scoring(loss: Callable[[np.ndarray], Loss], best: np.ndarray) -> np.ndarray:
    """Fisher's method, with steps shortened until they gain."""
    value, gradient, hessian = loss(best)
    for _ in range(MOST_STEPS):
        step = np.linalg.solve(hessian, gradient)
        if not step @ gradient > 0.1:
            break
        for trial in (best - step / 3**k for k in range(8)):
            if (found := loss(trial))[0] < value:
                best, (value, gradient, hessian) = trial, found
                break
        else:
            break
    return best


def _parts(parameters: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The powers, kept off zero, and the Gaussian's mean and whitener."""
    (powers, centre, entries), whitener = np.split(parameters, [size, 2 * size]), np.eye(size)
    whitener[np.tril_indices(size)] = entries
    return np.where(abs(powers) < 1e-5, 1e-5, powers), centre, whitener


def _log_density(parameters: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each row of x, and its gradient in the parameters."""
    powers, centre, whitener = _parts(parameters, x.shape[1])
    w = np.expm1(np.minimum(powers * x, 20)) / powers
    whitened, (i, j) = (w - centre) @ whitener.T, np.tril_indices(powers.size)
    pulls, diagonal = whitened @ whitener, np.diag(whitener)
    logs = x @ powers - np.sum(whitened**2, axis=1) / 2 + np.log(abs(diagonal)).sum()
    in_powers = x - pulls * (x * (1 + powers * w) - w) / powers
    in_whitener = (i == j) / diagonal[i] - whitened[:, i] * (w - centre)[:, j]
    return logs, np.c_[in_powers, pulls, in_whitener]

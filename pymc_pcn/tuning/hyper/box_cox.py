"""Powers that make the hyperparameters' draws most nearly Gaussian (Box and Cox, 1964).

They shorten the long tail of a small scale's log. And where two variances add up to one that the
data fix, they straighten the ridge.
"""

import numpy as np
from scipy.optimize import minimize

from pymc_pcn.moves.proposals.hyper_proposal import Warp
from pymc_pcn.tuning.field.windowed import shrunk_correlation

STRONGEST = 2.0  # of the powers, for each deviation of θ
PRIOR_SD = 0.3  # of the same
SCALE = 0.9  # in deviations, of the Student-t that is most often accepted for a Gaussian


def fitted_warp(shifts: np.ndarray, n_distinct: int) -> Warp:
    """By penalised likelihood, from draws of θ less its mean, a row each."""
    sds = shifts.std(axis=0)
    x, penalty = shifts / sds, 1 / (PRIOR_SD**2 * n_distinct)

    def objective(powers: np.ndarray) -> tuple[float, np.ndarray]:
        powers, w = _warped(x, powers)
        slopes, centred = (x * (1 + powers * w) - w) / powers, w - w.mean(axis=0)
        covariance = centred.T @ centred / len(x) + 1e-10 * np.eye(sds.size)
        pulls = np.linalg.solve(covariance, centred.T).T
        value = (np.linalg.slogdet(covariance)[1] + penalty * powers @ powers) / 2
        gradient = np.mean(pulls * slopes - x, axis=0) + penalty * powers
        return value - powers @ x.mean(axis=0), gradient

    bounds = [(-STRONGEST, STRONGEST)] * sds.size
    found = minimize(objective, 0 * sds, jac=True, bounds=bounds, options={"maxfun": 30}).x
    powers, w = _warped(x, found)
    powers, w = powers / sds, w * sds
    correlation = shrunk_correlation(w, np.full(sds.size, n_distinct))
    root = SCALE * w.std(axis=0)[:, None] * np.linalg.cholesky(correlation)
    return Warp(powers, w.mean(axis=0), root)


def _warped(x: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The powers, kept off zero, and the values under them."""
    powers = np.where(abs(powers) < 1e-5, 1e-5, powers)
    return powers, np.expm1(powers * x) / powers

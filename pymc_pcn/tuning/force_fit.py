"""Fit a cheap force on the hyperparameters to values of the costly one."""

import numpy as np
from scipy import linalg

from pymc_pcn.kernels.hyper_path import CheapForce

KNOTS = np.array(
    [-5, -2.8, -1.5, -0.5, 0.5, 1.5, 2.8, 5]
)  # of the ridges along each axis, in deviations
N_RIDGES = 200  # in each of two rounds: more would fit better, and slow every leapfrog step
SHARPNESS = 0.7  # of those ridges
RIDGE_PENALTY = 1e-3
LINEAR_PENALTY = 1.0


def fit_force(
    points: np.ndarray,
    forces: np.ndarray,
    mean: np.ndarray,
    sds: np.ndarray,
    rng: np.random.Generator,
) -> CheapForce:
    """By least squares. The ridges lie along the axes, and then where those miss most."""
    x, size = (points - mean) / sds, mean.size
    squares = np.sum((forces * sds) ** 2, axis=1)
    # Where the density falls like exp(-exp x), one force could outweigh all the others.
    weights = np.minimum(2 * np.median(squares) / np.maximum(squares, 1e-300), 1)[:, None]
    targets, design = (forces * sds + x) * weights, np.c_[np.ones(len(x)), x] * weights
    to_linear = np.linalg.solve(design.T @ design + LINEAR_PENALTY * np.eye(size + 1), design.T)
    ridges, biases = np.repeat(np.eye(size), KNOTS.size, axis=0), np.tile(KNOTS, size)
    for more_ridges in (_in_pairs, _along_errors, None):
        along = x @ ridges.T + biases
        features = along / np.sqrt(1 + along**2) * weights
        curved = features - design @ (to_linear @ features)
        # A ridge's force is along itself, so each point gives an equation for every axis.
        gram = (ridges @ ridges.T) * (curved.T @ features)
        gram.ravel()[:: len(gram) + 1] += RIDGE_PENALTY * size
        projected = np.einsum("nk,nk->k", curved, targets @ ridges.T)
        coefficients = linalg.cho_solve(linalg.cho_factor(gram), projected)
        missed = targets - features * coefficients @ ridges
        linear = to_linear @ missed
        if more_ridges:
            new = more_ridges(x, missed - design @ linear, rng)
            new *= SHARPNESS / np.maximum(np.std(x @ new.T, axis=0), 1e-12)[:, None]
            centres = 1.2 * x[rng.integers(len(x), size=N_RIDGES)]
            ridges, biases = np.r_[ridges, new], np.r_[biases, -np.sum(new * centres, axis=1)]
    # The force is a gradient, so whatever is not symmetric is noise.
    linear = np.c_[linear[0], (linear[1:] + linear[1:].T) / 2 - np.eye(size)]
    heeded = x[weights[:, 0] > 0.3]
    limits = np.array([heeded.min(axis=0), heeded.max(axis=0)])
    return CheapForce(mean, sds, limits, linear, ridges, biases, coefficients)


def _in_pairs(x: np.ndarray, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """In the planes of axes that are coupled, as a range is with its amplitude."""
    bounded, size = np.tanh(x), x.shape[1]
    shapes = [bounded, bounded**2 - np.mean(bounded**2, axis=0)]
    coupling = sum((e.T @ shape) ** 2 for e in (errors, errors * bounded) for shape in shapes)
    odds = (coupling + np.transpose(coupling)) ** 2 * (1 - np.eye(size)) + 1e-300
    pairs = rng.choice(size**2, N_RIDGES, p=np.ravel(odds / odds.sum()))
    ridges = np.zeros((N_RIDGES, size))
    for axes in divmod(pairs, size):
        ridges[np.arange(N_RIDGES), axes] = rng.standard_normal(N_RIDGES)
    return ridges


def _along_errors(x: np.ndarray, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The cube leaves mostly the few axes on which an error is largest."""
    return errors[rng.integers(len(x), size=N_RIDGES)] ** 3

"""Fit a cheap force on the hyperparameters to values of the costly one."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_pcn.moves.proposals.hyper_path import CheapForce

# Of the ridges along each axis, in deviations.
KNOTS = np.array([-5, -2.8, -1.5, -0.5, 0.5, 1.5, 2.8, 5])
N_RIDGES = 200  # in each of two rounds: more would fit better, and slow every leapfrog step
SHARPNESS = 0.7  # of those ridges
HELD_OUT = 5  # one point in so many, the oldest, on which the error must fall by this factor
WORTHWHILE = 0.95
RIDGE_PENALTY = 1e-3
LINEAR_PENALTY = 1.0


class _Sample(NamedTuple):
    x: np.ndarray
    targets: np.ndarray  # the forces, less that of a standard normal
    weights: np.ndarray

    def part(self, rows: slice) -> "_Sample":
        return _Sample(*(table[rows] for table in self))

    def design(self) -> np.ndarray:
        return np.c_[np.ones(len(self.x)), self.x] * self.weights

    def features(self, ridges: np.ndarray, biases: np.ndarray) -> np.ndarray:
        along = self.x @ ridges.T + biases
        return along / np.sqrt(1 + along**2) * self.weights


def fit_force(
    points: np.ndarray,
    forces: np.ndarray,
    mean: np.ndarray,
    sds: np.ndarray,
    rng: np.random.Generator,
) -> CheapForce:
    """The ridges lie along the axes, and then where those miss most, if that foretells better."""
    x, size = (points - mean) / sds, mean.size
    squares = np.sum((forces * sds) ** 2, axis=1)
    # Where the density falls like exp(-exp x), one force could outweigh all the others.
    weights = np.minimum(2 * np.median(squares) / np.maximum(squares, 1e-300), 1)[:, None]
    sample, split = _Sample(x, (forces * sds + x) * weights, weights), len(x) // HELD_OUT
    held_out, seen = sample.part(slice(split)), sample.part(slice(split, None))

    def errors_of(ridges: np.ndarray, biases: np.ndarray) -> tuple[np.ndarray, float]:
        linear, coefficients = _least_squares(seen, ridges, biases)
        inside, outside = (
            part.targets
            - part.features(ridges, biases) * coefficients @ ridges
            - part.design() @ linear
            for part in (seen, held_out)
        )
        return inside, float(np.linalg.norm(outside, axis=1).mean())

    ridges, biases = np.repeat(np.eye(size), KNOTS.size, axis=0), np.tile(KNOTS, size)
    errors, score = errors_of(ridges, biases)
    for more_ridges in (_in_pairs, _along_errors):
        new = more_ridges(seen.x, errors, rng)
        new *= SHARPNESS / np.maximum(np.std(x @ new.T, axis=0), 1e-12)[:, None]
        centres = 1.2 * x[rng.integers(len(x), size=N_RIDGES)]
        wider = np.r_[ridges, new], np.r_[biases, -np.sum(new * centres, axis=1)]
        if (trial := errors_of(*wider))[1] < WORTHWHILE * score:
            (ridges, biases), (errors, score) = wider, trial
    linear, coefficients = _least_squares(sample, ridges, biases)
    # The force is a gradient, so whatever is not symmetric is noise.
    linear = np.c_[linear[0], (linear[1:] + linear[1:].T) / 2 - np.eye(size)]
    heeded = x[weights[:, 0] > 0.3]
    limits = np.array([heeded.min(axis=0), heeded.max(axis=0)])
    return CheapForce(mean, sds, limits, linear, ridges, biases, coefficients)


def _least_squares(
    sample: _Sample, ridges: np.ndarray, biases: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The linear part, and a coefficient for each ridge."""
    design, features, size = sample.design(), sample.features(ridges, biases), ridges.shape[1]
    to_linear = np.linalg.solve(design.T @ design + LINEAR_PENALTY * np.eye(size + 1), design.T)
    curved = features - design @ (to_linear @ features)
    # A ridge's force is along itself, so each point gives an equation for every axis.
    gram = (ridges @ ridges.T) * (curved.T @ features)
    gram.ravel()[:: len(gram) + 1] += RIDGE_PENALTY * size
    projected = np.einsum("nk,nk->k", curved, sample.targets @ ridges.T)
    coefficients = linalg.cho_solve(linalg.cho_factor(gram), projected)
    return to_linear @ (sample.targets - features * coefficients @ ridges), coefficients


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

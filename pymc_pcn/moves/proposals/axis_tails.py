"""A Student-t in which one coordinate, picked at random, is replaced by a wide Laplace variable.

The log of a scale that may be near zero has a long tail along its own axis. A multivariate t
falls off there with a power that grows with the dimension, and a chain that gets there stalls.
"""

import math

import numpy as np

from pymc_pcn.numerics.compiling import compile_cached

WIDTH = 3.0  # in standard deviations: wider would reach further, and be rejected more often


def replace_coordinates(shifts: np.ndarray, sds: np.ndarray, rng: np.random.Generator) -> None:
    """Turn rows of centred Student-t draws into draws from this law."""
    axes = rng.integers(sds.size, size=len(shifts))
    shifts[np.arange(len(shifts)), axes] = rng.laplace(0, WIDTH * sds[axes])


@compile_cached
def odds_over_student(
    shifts: np.ndarray, precision: np.ndarray, sds: np.ndarray, nu: float
) -> np.ndarray:
    """Its density over that of the Student-t, for each row."""
    count, size = shifts.shape
    power, pull, odds = (nu + size) / 2, np.empty(size), np.zeros(count)
    constant = math.lgamma(power - 0.5) - math.lgamma(power) + math.log(nu * math.pi) / 2
    for i in range(count):
        square = 0.0
        for j in range(size):
            pull[j] = 0.0
            for k in range(size):
                pull[j] += precision[j, k] * shifts[i, k]
            square += pull[j] * shifts[i, j]
        whole = constant + power * math.log1p(max(square, 0.0) / nu)
        for j in range(size):
            others, width = max(square - pull[j] ** 2 / precision[j, j], 0.0), WIDTH * sds[j]
            log_odds = whole - (power - 0.5) * math.log1p(others / nu) - abs(shifts[i, j]) / width
            odds[i] += math.exp(log_odds) / (2 * width * math.sqrt(precision[j, j]) * size)
    return odds

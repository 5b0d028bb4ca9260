"""Fit an emulator by kernel ridge regression.

The kernel's metric comes from the fit's own gradients, so that it attends to the directions in
which the solver curves, as in a recursive feature machine. Monomials are added greedily, and each
is weighed by its evidence.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.linalg.lapack import dpotri

from pymc_pcn.surrogates.emulator import Emulator, distances, matern
from pymc_pcn.surrogates.linearisation import Linearisation
from pymc_pcn.surrogates.monomials import Monomials

# Each of these four trades accuracy for the time of every move on the emulator.
MAX_POINTS = 2500
MAX_FEATURES = 64  # that the kernel reads
MAX_COMPONENTS = 48  # of the outputs that curve
PAIRS_PER_ROUND = 100
N_METRICS, N_ROUNDS = 2, 3
# Against the kernel's variance of 1, and its lengthscale.
SPREAD = 0.8  # of the points
LINEAR_VARIANCE, NEW_VARIANCE = 1.0, 0.003  # the second of all the monomials that a round adds
RIDGE = 1e-7


class Regression:
    """On fixed inputs. Once its form suits the `targets`, one factorisation serves any outputs."""

    def __init__(
        self, base: Linearisation, inputs: np.ndarray, targets: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.inputs, self.mean = inputs, inputs.mean(axis=0)
        self.centred = inputs - self.mean
        self.linear_variance = LINEAR_VARIANCE / _spread(self.centred) ** 2
        self.monomials = Monomials.of(base.directions, inputs)
        targets = targets @ _leading_axes(targets).T
        self._add_terms(np.empty(0))
        self._set_metric(np.eye(inputs.shape[1]))
        for left in range(N_METRICS - 1, -1, -1):
            metric = self._better_metric(targets, rng)
            self._set_metric(
                metric if left else metric @ _leading_axes(self.centred @ metric, MAX_FEATURES).T
            )
        for left in range(N_ROUNDS, -1, -1) if self.variances.size else ():
            weights = self.weights(targets)
            variances = self._reweighed(weights, targets)
            count = min(PAIRS_PER_ROUND, len(inputs) // 16) * bool(left)
            self.monomials = self.monomials.with_pairs(inputs, weights, count)
            self._add_terms(variances)
            self._factorise()

    def _add_terms(self, variances: np.ndarray) -> None:
        """`variances` are those of the terms that are not new."""
        self.powers = self.monomials.at(self.inputs)
        new = self.powers[:, variances.size :]
        self.variances = np.r_[variances, NEW_VARIANCE / (new.var(axis=0) * new.shape[1] + 1e-3)]

    def _set_metric(self, metric: np.ndarray) -> None:
        self.metric = metric * SPREAD / _spread(self.centred @ metric)
        features = self.centred @ self.metric
        self.kernel, self.slopes = matern(distances(features, features))
        self._factorise()

    def _factorise(self) -> None:
        columns = np.hstack(
            [self.linear_variance**0.5 * self.centred, self.variances**0.5 * self.powers]
        )
        gram = columns @ columns.T
        gram += self.kernel
        gram[np.diag_indices_from(gram)] += RIDGE * np.mean(np.diag(gram))
        self.factor = cho_factor(gram.T, lower=True, overwrite_a=True, check_finite=False)

    def weights(self, targets: np.ndarray) -> np.ndarray:
        return cho_solve(self.factor, targets - targets.mean(axis=0), check_finite=False)

    def left_out_errors(self, targets: np.ndarray) -> np.ndarray:
        """At each input, of the fit to all the others."""
        return self.weights(targets) / self._precisions[:, None]

    @cached_property
    def _precisions(self) -> np.ndarray:
        return np.diag(dpotri(self.factor[0], lower=1)[0])

    def _better_metric(self, targets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """From how the kernel's gradient varies, for a random sum of the targets at each input."""
        weights = self.weights(targets)
        signs = rng.choice([-1.0, 1.0], weights.shape)
        pulls, features = self.slopes * (signs @ weights.T), self.centred @ self.metric
        gradients = pulls @ features - pulls.sum(axis=1)[:, None] * features
        gradients -= signs @ np.linalg.lstsq(signs, gradients)[0]
        gradients = gradients @ self.metric.T
        values, vectors = np.linalg.eigh(gradients.T @ gradients)
        if not values[-1] > 0:
            return self.metric
        return vectors * np.maximum(values / values[-1], 1e-12) ** 0.25

    def _reweighed(self, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Each variance, times what its term explains over what chance would."""
        whitened = solve_triangular(self.factor[0], self.powers, lower=True, check_finite=False)
        chance = np.sum(whitened**2, axis=0) * np.sum(weights * (targets - targets.mean(axis=0)))
        explained = np.sum((self.powers.T @ weights) ** 2, axis=1) * len(weights)
        return np.minimum(self.variances * explained / (chance + 1e-300), 1.0)

    def emulator(self, base: Linearisation, outputs: np.ndarray, scales: np.ndarray) -> Emulator:
        """Of what `base` leaves of the outputs, which `scales` weigh against each other."""
        targets = outputs - base.at(self.inputs)
        weights, loadings = self.weights(targets), np.eye(scales.size)
        slopes, level = self.linear_variance * self.centred.T @ weights, targets.mean(axis=0)
        weights = np.vstack([weights, self.variances[:, None] * (self.powers.T @ weights)])
        if scales.size > MAX_COMPONENTS:
            # The components that are left out keep their linear trend.
            curved = np.hstack([self.kernel, self.powers]) @ weights
            design = np.c_[self.centred, np.ones(len(curved))]
            trend = np.linalg.lstsq(design, curved, rcond=1e-3)[0]
            axes = _leading_axes((curved - design @ trend) * scales)
            readers, loadings = (axes * scales).T, axes / scales
            trend -= trend @ readers @ loadings
            weights, slopes, level = weights @ readers, slopes + trend[:-1], level + trend[-1]
        value = base.value + level - self.mean @ slopes
        linear = replace(base, value=value, slopes=base.slopes + slopes)
        points = self.inputs @ self.metric
        return Emulator(linear, self.metric, points, self.monomials, weights, loadings)


def _spread(centred: np.ndarray) -> float:
    return float(np.sqrt(np.sum(centred**2) / len(centred))) or 1.0


def _leading_axes(rows: np.ndarray, count: int = MAX_COMPONENTS) -> np.ndarray:
    if rows.shape[1] <= count:
        return np.eye(rows.shape[1])
    return np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)[2][:count]

"""The evidence, by bridge sampling between the draws and a Gaussian approximation.

In the coordinates z of a reference, the posterior is g(θ) N(z) w(θ, z) over the evidence, for a
Student-t g. Where w varies too much, z is annealed at fixed θ: forward from draws of g N, and
backward from the posterior's. The two sets of log-weights meet in Bennett's estimate (1976).
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from scipy import optimize, special, stats

from pymc_pcn.checking.fitted import N_SURVEYED, Fitted, Sample, progress, spaced
from pymc_pcn.checking.normalised import constant_terms, require_normalised
from pymc_pcn.checking.sites import sites_of
from pymc_pcn.numerics.threads import BLAS
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Context
from pymc_pcn.references.choice import cheapest, cheapest_cholesky, reference_of
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.tuning.field.curvature import Search, fit_quadratic

OPERATIONS = 3e10  # which decide how many draws each side has, between these:
N_DRAWS = 200, 2000
N_TRIALS = 12
GAP = 8.0  # between the two sides' mean log-weights, which annealing aims at
MOST_RUNGS, MOST_KICKS = 64, 16
LEAST_OVERLAP = 20  # draws, under which the standard error cannot be trusted


@dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood `value`, and its Monte Carlo `standard_error`."""

    value: float
    standard_error: float

    def __str__(self) -> str:
        return f"log evidence = {self.value:.2f} ± {self.standard_error:.2g}"


def evidence(
    result: Any, *, model: pm.Model | None = None, random_seed: Any = 0, progressbar: bool = True
) -> Evidence:
    """Estimate the log marginal likelihood of the data, with every normalising constant.

    The difference between two models of the same data is their log Bayes factor. It depends on
    the priors far more than a posterior does, so they must be proper, and chosen with care.

    Parameters
    ----------
    result
        The draws of every free variable, from any sampler. The chains must have converged.
    model
        The model that was sampled; by default, the one in context.
    random_seed
        For the estimate's own draws.
    progressbar
        Whether to show progress.
    """
    sample, rng = Sample(result, model, "evidence"), np.random.default_rng(random_seed)
    require_normalised(sample.model)
    with BLAS.single(), np.errstate(all="ignore"):
        fitted = Fitted(sample, sample.split())
        # Draws that shaped the approximation would seem too likely under it.
        chains, middle = sample.n_draws * np.arange(sample.n_chains)[:, None], sample.n_draws // 3
        early = (chains + spaced(0, middle, N_SURVEYED / sample.n_chains + 1)).ravel()
        bridge = _Bridge(fitted, early, rng)
        field_map = fitted.context.field_map
        cost = cheapest(field_map, None, True)[1] + 2e3 * bridge.n_rungs * field_map.size
        count = np.clip(OPERATIONS / cost, *N_DRAWS)
        late = chains + spaced(middle, sample.n_draws, count / sample.n_chains + 1)
        rounds = progress(list(late.ravel()), "Bridging", progressbar)
        forward, backward = np.transpose([(bridge.forward(), bridge.backward(k)) for k in rounds])
        value, error = _bennett(forward, backward.reshape(late.shape))
    return Evidence(value + constant_terms(fitted), error)


class _Bridge:
    def __init__(self, fitted: Fitted, early: np.ndarray, rng: np.random.Generator) -> None:
        self._fitted, self._rng, fields = fitted, rng, fitted.fields(early)
        hyper = np.array([fitted.visit(index)[0].hyper for index in early])
        self._law = (
            stats.multivariate_t(hyper.mean(axis=0), np.cov(hyper.T), 10) if hyper.size else None
        )
        self._reference_at = self._approximation(fields)
        self._fixed = self._reference_at(fitted.context) if fitted.is_fixed else None
        self.n_rungs, self._n_kicks, self._accepted = 1, 2, [1.0]
        trials = early[spaced(0, early.size, N_TRIALS)]
        for _ in range(4):
            self._accepted = [1.0]
            gap = np.median([self.backward(index) - self.forward() for index in trials])
            if np.mean(self._accepted) < 0.5 and self._n_kicks < MOST_KICKS:
                self._n_kicks *= 2
            elif gap > 1.5 * GAP:
                self.n_rungs = int(min(self.n_rungs * gap / GAP + 1, MOST_RUNGS))
            else:
                break

    def _approximation(self, fields: np.ndarray) -> Callable[[Context], ReferenceMeasure]:
        """A function of θ alone."""
        posterior, mean, sd = self._fitted.posterior, fields.mean(axis=0), fields.std(axis=0)
        fit = fit_quadratic(posterior, fields, Search(0.02, 256, None), self._rng)
        assert fit is not None
        coupling, quadratic = posterior.coupling, fit[0]
        if not self._fitted.target.potential_inputs or coupling is None:
            return lambda context: reference_of(quadratic, context.field_map)
        kind = cheapest_cholesky(posterior.field_map)[0] or quadratic.factorisation

        def following(context: Context) -> ReferenceMeasure:
            sites = sites_of(lambda u: posterior.gradient(u, context)[1], coupling, mean, sd, kind)
            return reference_of(sites, context.field_map)

        return following

    def forward(self) -> float:
        context: Context = self._fitted.context
        rng = self._rng
        with suppress(Infeasible):
            if self._law is not None:
                hyper = np.atleast_1d(self._law.rvs(random_state=rng))
                context = self._fitted.target.move(hyper, context)
            if np.isfinite(context.log_prior):
                reference = self._fixed or self._reference_at(context)
                return self._annealed(context, reference, rng.normal(size=reference.mean.size), 1)
        return -np.inf

    def backward(self, index: int) -> float:
        context, coeffs = self._fitted.visit(index)
        reference = self._fixed or self._reference_at(context)
        return self._annealed(context, reference, reference.whiten(coeffs), -1)

    def _annealed(self, context: Context, reference: Any, z: np.ndarray, direction: int) -> float:
        """The mean of log w along the rungs N exp(-power Ψ), with one path on each."""
        field_map, rng, angle = context.field_map, self._rng, np.pi / 2 / self._n_kicks

        def residual(z: np.ndarray) -> tuple[float, np.ndarray]:
            coeffs = reference.colour(z)
            potential, gradient = self._fitted.posterior.gradient(field_map(coeffs), context)
            force = z - reference.pull_back(coeffs + field_map.adjoint(gradient))
            return potential + (coeffs @ coeffs - z @ z) / 2, force

        total, force = residual(z)
        value = total
        for power in (np.arange(1, self.n_rungs) / self.n_rungs)[::direction]:
            velocity, end, other, pull = rng.normal(size=z.size), z, value, force
            energy = power * value + (z @ z + velocity @ velocity) / 2
            for _ in range(self._n_kicks):
                velocity = velocity + power * angle / 2 * pull
                end, velocity = (
                    np.cos(angle) * end + np.sin(angle) * velocity,
                    np.cos(angle) * velocity - np.sin(angle) * end,
                )
                other, pull = residual(end)
                velocity = velocity + power * angle / 2 * pull
            gain = energy - power * other - (end @ end + velocity @ velocity) / 2
            self._accepted.append(is_taken := float(np.log(rng.random()) < gain))
            z, value, force = (end, other, pull) if is_taken else (z, value, force)
            total += value
        found = context.log_prior + reference.log_determinant - total / self.n_rungs
        found -= 0 if self._law is None else self._law.logpdf(context.hyper)
        return float(found) if np.isfinite(found) else -np.inf


def _bennett(forward: np.ndarray, backward: np.ndarray) -> tuple[float, float]:
    """With the error of Frühwirth-Schnatter (2004). `backward` has a row for each chain."""

    def sides(value: float) -> tuple[np.ndarray, np.ndarray]:
        return special.expit(forward - value), special.expit(value - backward)

    def imbalance(value: float) -> float:
        logs = special.log_expit(forward - value), special.log_expit(value - backward)
        return special.logsumexp(logs[0]) - special.logsumexp(logs[1])

    every = np.r_[forward, backward.ravel()]
    every = every[np.isfinite(every)]
    value = optimize.brentq(imbalance, every.min() - 30, every.max() + 30, xtol=1e-9)
    new, old = sides(value)
    n_effective = np.fmin(float(az.ess(old, method="mean")), old.size)
    variance = new.var() / new.mean() ** 2 / new.size + old.var() / old.mean() ** 2 / n_effective
    if new.sum() < LEAST_OVERLAP:
        warnings.warn(
            "The posterior and its Gaussian approximation hardly overlap, so the evidence may be "
            "off by more than its standard error. Check that the chains have converged, and run "
            "them longer. With many hyperparameters, compare models by loo.",
            stacklevel=3,
        )
    return float(value), float(np.sqrt(variance))

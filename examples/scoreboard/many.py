"""Models with many hyperparameters, or with coefficients that are not Gaussian."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.gp import cov
from scipy.special import expit

from examples import classification
from examples.scoreboard.hyperparameters import root, simulate


def relevance(data: Path) -> None:
    X, y, *_ = classification.load("heart", data)
    ell, eta = pm.LogNormal("ell", 2, 1, shape=X.shape[1]), pm.HalfNormal("eta", 3)
    f = pm.gp.Latent(cov_func=eta**2 * cov.ExpQuad(X.shape[1], ell)).prior("f", X)
    pm.Bernoulli("y", logit_p=f, observed=y)


def three_outputs(data: Path) -> None:
    """`W` is known only up to a rotation, unlike the covariance `g` of the outputs."""
    rng, times = np.random.default_rng(6), np.linspace(0, 10, 40)
    loadings = rng.normal(0, 0.7, (3, 2))
    mixing = np.linalg.cholesky(loadings @ loadings.T + 0.1 * np.eye(3))
    truth = mixing @ rng.normal(size=(3, 40)) @ root(times[:, None], 1.2, smooth=True).T
    X = np.column_stack([np.tile(times, 3), np.repeat(np.arange(3), 40)])
    W, kappa = pm.Normal("W", 0, 1, shape=(3, 2)), pm.Gamma("kappa", 1.5, 3, shape=3)
    outputs = cov.Coregion(2, W=W, kappa=kappa, active_dims=[1])
    pm.Deterministic("g", outputs.B)
    kernel = cov.ExpQuad(2, pm.Gamma("ell", 3, 2), active_dims=[0]) * outputs
    f = pm.gp.Latent(cov_func=kernel).prior("f", X)
    pm.Poisson("y", pt.exp(2 + f), observed=rng.poisson(np.exp(2 + truth.ravel())))


def additive(data: Path) -> None:
    rng, n_terms = np.random.default_rng(7), 15
    X = rng.uniform(-1, 1, (1000, n_terms))
    ranges, amplitudes = rng.lognormal(-0.5, 0.5, n_terms), np.abs(rng.normal(0, 0.7, n_terms))
    truth = sum(amplitudes[j] * simulate(rng, X[:, [j]], ranges[j]) for j in range(n_terms))
    ell = pm.LogNormal("ell", -0.5, 0.5, shape=n_terms)
    eta = pm.HalfNormal("eta", 0.7, shape=n_terms)
    terms = [
        pm.gp.HSGP(m=[20], c=2.0, cov_func=eta[j] ** 2 * cov.Matern52(1, ls=ell[j])).prior(
            f"term_{j}", X[:, [j]]
        )
        for j in range(n_terms)
    ]
    f = pm.Deterministic("f", pm.Normal("b", 0, 2) + sum(terms))
    pm.Bernoulli("y", logit_p=f, observed=rng.random(1000) < expit(truth))


def t_process(data: Path) -> None:
    rng, X = np.random.default_rng(8), np.linspace(0, 10, 150)[:, None]
    truth = 1.5 * simulate(rng, X, 1.0, smooth=True) * np.sqrt(3 / rng.chisquare(3))
    ell, eta = pm.Gamma("ell", 2, 2), pm.HalfNormal("eta", 3)
    f = pm.gp.TP(scale_func=eta**2 * cov.ExpQuad(1, ell), nu=3).prior("f", X)
    pm.Poisson("y", pt.exp(f), observed=rng.poisson(np.exp(truth)))


MODELS = [relevance, three_outputs, additive, t_process]

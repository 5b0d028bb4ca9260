"""Models that do not suit this package. `f` is a quantity that the posterior identifies."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def factor_model(data: Path) -> None:
    rng = np.random.default_rng(9)
    y = rng.normal(rng.normal(size=(100, 2)) @ rng.normal(size=(2, 8)), 0.5)
    loadings, scores = pm.Normal("loadings", shape=(2, 8)), pm.Normal("scores", shape=(100, 2))
    f = pm.Deterministic("f", scores @ loadings)
    pm.Normal("y", f, pm.HalfNormal("noise", 1, shape=8), observed=y)


def neural_network(data: Path) -> None:
    rng = np.random.default_rng(10)
    X = rng.normal(size=(200, 2))
    hidden = pt.tanh(X @ pm.Normal("W", shape=(2, 5)) + pm.Normal("offsets", shape=(1, 5)))
    f = pm.Deterministic("f", hidden @ pm.Normal("z", shape=5))
    pm.Bernoulli("y", logit_p=f, observed=X[:, 0] * X[:, 1] + 0.3 * rng.normal(size=200) > 0)


def mixture(data: Path) -> None:
    rng = np.random.default_rng(11)
    y = rng.normal(rng.choice([-4.0, 0.0, 5.0], 300, p=[0.3, 0.4, 0.3]), 1.0)
    means, sds = pm.Normal("f", [-4, 0, 4], 1.5), pm.HalfNormal("sds", 2, shape=3)
    pm.NormalMixture("y", pm.Dirichlet("shares", np.ones(3)), means, sds, observed=y)


def funnel(data: Path) -> None:
    """That of Neal (2003)."""
    pm.Normal("f", 0, pt.exp(pm.Normal("v", 0, 3) / 2), shape=9)


def horseshoe(data: Path) -> None:
    rng = np.random.default_rng(12)
    X = rng.normal(size=(100, 30))
    scales = pm.HalfCauchy("tau", 0.1) * pm.HalfCauchy("scales", 1, shape=30)
    f = pm.Deterministic("f", scales * pm.Normal("z", shape=30))
    pm.Normal("y", X @ f, pm.HalfNormal("noise"), observed=rng.normal(X[:, :3] @ [2, -1, 1]))


MODELS = [factor_model, neural_network, mixture, funnel, horseshoe]

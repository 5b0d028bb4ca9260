"""Models with unknown hyperparameters. Each function adds one to the model in context.

It takes the data folder, which docs/scoreboard.md describes, and names the field to judge `f`.
Where it reads no file, it simulates from the model with a fixed seed.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.gp import cov
from scipy.spatial.distance import cdist

import pymc_pcn as pcn
from examples import classification


def simulate(
    rng: np.random.Generator, x: np.ndarray, ls: float, smooth: bool = False
) -> np.ndarray:
    """A root of a Matérn 5/2 or squared-exponential covariance, times white noise."""
    return root(x, ls, smooth) @ rng.normal(size=len(x))


def root(x: np.ndarray, ls: float, smooth: bool = False) -> np.ndarray:
    r = cdist(x, x) / ls
    matrix = (
        np.exp(-(r**2) / 2) if smooth else (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)
    )
    return np.linalg.cholesky(matrix + 1e-8 * np.eye(len(x)))


def student_gp(data: Path) -> None:
    rng, X = np.random.default_rng(1), np.linspace(0, 10, 50)[:, None]
    y = 4 * simulate(rng, X, 1.0, smooth=True) + rng.standard_t(5, 50)
    ell, eta = pm.Gamma("ell", 2, 1), pm.HalfNormal("eta", 5)
    f = pm.gp.Latent(cov_func=eta**2 * cov.ExpQuad(1, ell)).prior("f", X)
    sigma, nu = pm.HalfNormal("sigma", 2), 1 + pm.Gamma("nu", 2, 0.1)
    pm.StudentT("y", mu=f, sigma=sigma, nu=nu, observed=y)


def anemones(data: Path) -> None:
    points = pd.read_csv(data / "anemones.csv")
    edges = np.arange(0, 281, 20), np.arange(0, 181, 20)
    counts = np.histogram2d(points["x"], points["y"], edges)[0].ravel()
    X = np.stack(np.meshgrid(*(e[:-1] + 10.0 for e in edges), indexing="ij"), -1).reshape(-1, 2)
    mu, rho = pm.Normal("mu", 0, 3), pm.Uniform("rho", 25, 300)
    kernel = pm.InverseGamma("variance", 1, 1) * cov.Matern52(2, ls=rho)
    f = pm.gp.Latent(mean_func=pm.gp.mean.Constant(mu), cov_func=kernel).prior("f", X)
    pm.Poisson("y", 4 * pt.exp(f), observed=counts)


def rongelap(data: Path) -> None:
    sites = pd.read_csv(data / "rongelap.csv")
    ell, eta = pm.LogNormal("ell", np.log(100), 1), pm.HalfNormal("eta", 1)
    gp = pm.gp.Latent(cov_func=eta**2 * cov.Matern12(2, ls=ell))
    f = gp.prior("f", sites[["x", "y"]].to_numpy())
    rate = sites["time"].to_numpy() * pt.exp(pm.Normal("b", 0, 3) + f)
    pm.Poisson("y", rate, observed=sites["count"])


def loaloa(data: Path) -> None:
    villages = pd.read_csv(data / "loaloa.csv")
    ell, eta = pm.LogNormal("ell", -0.3, 0.5), pm.HalfNormal("eta", 2)
    gp = pm.gp.Latent(cov_func=eta**2 * cov.Matern12(2, ls=ell))
    logit = gp.prior("f", villages[["LONGITUDE", "LATITUDE"]].to_numpy()) + pm.Normal("b", -2, 2)
    pm.Binomial("y", villages["NO_EXAM"], logit_p=logit, observed=villages["NO_INF"])


def hsgp(data: Path) -> None:
    rng, X = np.random.default_rng(2), np.linspace(0, 100, 2000)[:, None]
    y = simulate(rng, X, 1.0) + rng.normal(size=2000)
    kernel = pm.Exponential("eta", 1) ** 2 * cov.Matern52(1, ls=pm.LogNormal("ell", 0.5, 0.7))
    f = pm.gp.HSGP(m=[200], c=1.5, parametrization="centered", cov_func=kernel).prior("f", X)
    pm.Normal("y", f, pm.Exponential("sigma", 1), observed=y)


def two_fields(data: Path) -> None:
    rng, X = np.random.default_rng(3), np.linspace(0, 1, 40)[:, None]
    mean, log_noise = simulate(rng, X, 0.1, smooth=True), simulate(rng, X, 0.2, smooth=True) - 1
    site = np.repeat(np.arange(40), 5)
    fields = []
    for name in ("f", "g"):
        ell, eta = pm.InverseGamma(f"ell_{name}", mu=0.2, sigma=0.1), pm.Gamma(f"eta_{name}", 2, 1)
        fields.append(pm.gp.Latent(cov_func=eta**2 * cov.ExpQuad(1, ell)).prior(name, X))
    y = rng.normal(mean[site], np.exp(log_noise[site]))
    pm.Normal("y", fields[0][site], pt.exp(fields[1])[site], observed=y)


def kronecker(data: Path) -> None:
    rng = np.random.default_rng(4)
    Xs = np.linspace(0, 5, 50)[:, None], np.linspace(0, 3, 30)[:, None]
    truth = root(Xs[0], 0.8) @ rng.normal(size=(50, 30)) @ root(Xs[1], 1.0, smooth=True).T
    first = pm.HalfNormal("eta", 1) ** 2 * cov.Matern52(1, ls=pm.Gamma("ell_1", 4, 4))
    second = cov.ExpQuad(1, ls=pm.Gamma("ell_2", 4, 4))
    f = pm.gp.LatentKron(cov_funcs=[first, second]).prior("f", Xs=Xs)
    pm.Normal("y", f, pm.HalfNormal("sigma", 0.5), observed=rng.normal(truth.ravel(), 0.25))


def accel(data: Path) -> None:
    given = json.loads((data / "mcycle_gp.json").read_text())

    def gp(part: str) -> pt.TensorVariable:
        modes, frequencies = np.array(given[f"Xgp{part}_1"]), np.ravel(given[f"slambda{part}_1"])
        sd = pm.HalfStudentT(f"sdgp{part}_1", nu=3, sigma=36)
        ell = pm.InverseGamma(f"lscale{part}_1", 1.124909, 0.0177)
        scale = sd * (2 * np.pi) ** 0.25 * pt.sqrt(ell) * pt.exp(-(ell**2) * frequencies**2 / 4)
        return modes @ (scale * pm.Normal(f"zgp{part}_1", shape=frequencies.size))

    f = pm.Deterministic("f", pm.StudentT("Intercept", nu=3, mu=-13, sigma=36) + gp(""))
    log_noise = pm.StudentT("Intercept_sigma", nu=3, mu=0, sigma=10) + gp("_sigma")
    pm.Normal("y", f, pt.exp(log_noise), observed=given["Y"])


def radon_readings(data: Path, intercepts: pt.TensorVariable, slopes: pt.TensorVariable) -> None:
    homes = json.loads((data / "radon_mn.json").read_text())
    county, floor = np.array(homes["county_idx"]) - 1, np.array(homes["floor_measure"])
    pm.Deterministic("f", pt.stack([intercepts, slopes]))
    mean = intercepts[county] + slopes[county] * floor
    pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=homes["log_radon"])


def radon(data: Path) -> None:
    def effects(name: str) -> pt.TensorVariable:
        mean, sd = pm.Normal(f"mu_{name}", 0, 10), pm.Exponential(f"sigma_{name}", 1)
        return mean + sd * pm.Normal(f"z_{name}", shape=85)

    radon_readings(data, effects("a"), effects("b"))


def radon_centred(data: Path) -> None:
    def effects(name: str) -> pt.TensorVariable:
        mean, sd = pm.Normal(f"mu_{name}", 0, 10), pm.Exponential(f"sigma_{name}", 1)
        return pm.Normal(name, mean, sd, shape=85)

    radon_readings(data, effects("a"), effects("b"))


def radon_lkj(data: Path) -> None:
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2.0, sd_dist=pm.Exponential.dist(1, shape=2))
    effects = pm.Normal("mu", 0, 10, shape=2) + pt.dot(chol, pm.Normal("z", shape=(2, 85))).T
    radon_readings(data, effects[:, 0], effects[:, 1])


def overdispersed(data: Path) -> None:
    rng = np.random.default_rng(5)
    exposure = rng.uniform(200, 2000, 400)
    counts = rng.poisson(exposure * np.exp(-0.3 + 0.4 * rng.normal(size=400)))
    f = pm.Deterministic("f", pm.HalfNormal("s", 1) * pm.Normal("z", shape=400))
    pm.Poisson("y", pt.exp(np.log(exposure) + pm.StudentT("b", nu=3) + f), observed=counts)


def dense_1000(data: Path) -> None:
    X, y, *_ = classification.load("german", data)
    ell, eta = pm.LogNormal("ell", 2, 0.5), pm.HalfNormal("eta", 3)
    f = pm.gp.Latent(cov_func=eta**2 * cov.ExpQuad(X.shape[1], ell)).prior("f", X)
    pm.Bernoulli("y", logit_p=f, observed=y)


def eight_schools(data: Path) -> None:
    """The coaching experiments of Rubin (1981)."""
    effect, error = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    pm.Normal(
        "y", pm.Deterministic("f", mu + tau * pm.Normal("z", shape=8)), error, observed=effect
    )


def pima(data: Path) -> None:
    X, y, variance, lengthscale = classification.load("pima", data)
    basis = pcn.DenseBasis(variance * cov.ExpQuad(X.shape[1], ls=lengthscale), X)
    pm.Bernoulli("y", logit_p=pcn.KLPrior("f", basis), observed=y)


MODELS = [
    *(student_gp, anemones, rongelap, loaloa, hsgp, two_fields, kronecker, accel),
    *(radon, radon_centred, radon_lkj, overdispersed, dense_1000, eight_schools, pima),
]

"""Fields on a mesh, from a table of points."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_pcn as pcn


def cod(data: Path, is_yearly: bool) -> None:
    tows = pd.read_csv(data / "pcod.csv")
    xy, depth = tows[["X", "Y"]], tows["depth_scaled"].to_numpy()
    mesh = pcn.Mesh.around(xy, max_edge=20, cutoff=10)
    ls, sigma = pcn.PCLengthscale("ls", below=5), pcn.PCSigma("sigma", above=3)
    omega = pcn.GMRF("omega", pcn.SPDE(mesh, ls=ls, variance=sigma**2))
    b = pm.Normal("b", 0, 5, shape=3)
    logit = b[0] + b[1] * depth + b[2] * depth**2 + pcn.interpolate(omega, xy)
    if is_yearly:
        years, index = np.unique(tows["year"], return_inverse=True)
        yearly = pcn.IID(years, pcn.PCSigma("sigma_year", above=3)).kron(pcn.SPDE(mesh, ls=ls))
        logit += pcn.interpolate(pcn.GMRF("epsilon", yearly), xy, index)
    pm.Bernoulli("y", logit_p=logit, observed=tows["present"])


def pcod(data: Path) -> None:
    cod(data, False)


def pcod_yearly(data: Path) -> None:
    cod(data, True)


def leukaemia(data: Path) -> None:
    cases = pd.read_csv(data / "leukaemia.csv")
    xy, X = cases[["xcoord", "ycoord"]], cases[["sex", "age", "wbc", "tpi"]].to_numpy()
    mesh = pcn.Mesh.around(xy, max_edge=0.04)
    ls, sigma = pcn.PCLengthscale("ls", below=0.04), pcn.PCSigma("sigma", above=1)
    field = pcn.GMRF("field", pcn.SPDE(mesh, ls=ls, variance=sigma**2))
    eta = pm.Normal("a", 0, 10) + X @ pm.Normal("b", shape=4) + pcn.interpolate(field, xy)
    shape, log_time = pm.LogNormal("shape"), np.log(cases["time"].to_numpy())
    log_hazard = eta + pm.math.log(shape) + (shape - 1) * log_time
    pm.Potential("y", cases["cens"].to_numpy() * log_hazard - pm.math.exp(eta + shape * log_time))


MODELS = [pcod, pcod_yearly, leukaemia]

"""Markov fields of growing size, and our sparse Cholesky factor beside CHOLMOD's."""

import resource
import time
import timeit

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

import pymc_pcn as pcn
from examples.benchmarks.measure import Result, isolated, table, timed_sample
from examples.diagnostics import effective_size
from examples.scoreboard.markov import lattice
from pymc_pcn.markov.pencil import Pencil

SIDES, LENGTHS = (32, 100, 316), (10**4, 10**5, 10**6)
N_SITES, N_PROBES = 1000, 16


def run(model: pm.Model, names: list[str], draws: int, tune: int) -> Result:
    start = time.perf_counter()
    timed = timed_sample(model, pcn.auto(model=model, substeps=1), draws, tune, var_names=names)
    sizes = [effective_size(timed.idata.posterior[x].values.reshape(1, draws, -1)) for x in names]
    return {
        "hyper": min(size[0] for size in sizes[:-1]) / draws,
        "field": np.median(sizes[-1]) / draws,
        "ms": 1e3 * timed.seconds / draws,
        "whole": time.perf_counter() - start,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def spde(side: int) -> Result:
    """The same counts, each at the node nearest to its site."""
    rng = np.random.default_rng(0)
    sites, waves = rng.random((N_SITES, 2)), rng.normal(0, 8, (2, 200))
    truth = np.cos(sites @ waves + rng.uniform(0, 2 * np.pi, 200)).sum(axis=1) / 10
    nodes = np.round(sites * (side - 1)).astype(int) @ [side, 1]
    with pm.Model() as model:
        ell, sd = pm.LogNormal("ell", -1.5, 0.5), pm.HalfNormal("sd", 2)
        matrices = lattice((side, side), 1 / (side - 1))
        f = pcn.GMRF("f", pcn.SPDE(*matrices, dim=2, ls=ell, variance=sd**2))
        pm.Poisson(
            "y", pt.exp(pm.Normal("b", 0, 3) + f[nodes]), observed=rng.poisson(3 * np.exp(truth))
        )
        pm.Deterministic("probes", f[nodes[:N_PROBES]])
    return run(model, ["ell", "sd", "probes"], draws=300, tune=110)


def walk(length: int) -> Result:
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(0, 0.05, length).cumsum(), 0.5)
    with pm.Model() as model:
        start, s = pm.Normal.dist(0, 10), pm.HalfNormal("s", 0.1)
        f = pm.GaussianRandomWalk("f", sigma=s, init_dist=start, shape=length)
        pm.Normal("y", f, pm.HalfNormal("noise"), observed=y)
        pm.Deterministic("probes", f[:: length // N_PROBES])
    return run(model, ["s", "noise", "probes"], draws=100, tune=30)


def factorisation(side: int) -> Result:
    """Of an SPDE precision, given the analysis of its pattern. CHOLMOD is the one in CVXOPT."""
    from cvxopt import cholmod, spmatrix

    stiffness, mass = lattice((side, side), 1 / (side - 1))
    operator = 50 * mass + stiffness
    precision = operator @ sparse.diags_array(1 / mass.diagonal()) @ operator
    lower, pencil, rng = sparse.tril(precision), Pencil([precision]), np.random.default_rng(0)
    theirs = spmatrix(lower.data, lower.row.tolist(), lower.col.tolist())
    analysis = cholmod.symbolic(theirs)
    calls = {
        "ours": lambda: pencil.factor(1 + rng.random(1)),
        "cholmod": lambda: cholmod.numeric(theirs, analysis),
    }
    return {
        name: 1e3 * min(timeit.repeat(call, number=1, repeat=6)) for name, call in calls.items()
    }


def report(data: str) -> str:
    labels = {
        "hyper": "ESS an iteration, worst hyperparameter",
        "field": "ESS an iteration, field",
        "ms": "Milliseconds an iteration",
        "whole": "Seconds, whole call",
        "memory": "Peak GB",
    }
    isolated(spde, 8)  # fills the caches
    tables = []
    for title, measure, sizes, nodes in (
        ("`SPDE`, nodes", spde, SIDES, np.square(SIDES)),
        ("`GaussianRandomWalk`, steps", walk, LENGTHS, LENGTHS),
    ):
        results = [isolated(measure, size) for size in sizes]
        rows = [[label, *(result[key] for result in results)] for key, label in labels.items()]
        tables.append(table([title, *(f"{count:,}" for count in nodes)], rows))
    results = [isolated(factorisation, side) for side in SIDES]
    rows = [[label, *(r[label.lower()] for r in results)] for label in ("Ours", "CHOLMOD")]
    header = ["Milliseconds to factor, nodes", *(f"{side**2:,}" for side in SIDES)]
    return "\n\n".join([*tables, table(header, rows)])

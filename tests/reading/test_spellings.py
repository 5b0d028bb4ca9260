"""One posterior, however it is written: the same sampler, and as many effective draws."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse, stats

import pymc_pcn as pcn
from tests import harness
from tests.harness import PYTHON_ROUTE, Case, check

N = 24
RNG = np.random.default_rng(0)
GROUP = np.arange(2 * N) % N
DESIGN = np.eye(N)[GROUP]
EXPOSURE = RNG.uniform(200, 2000, 2 * N)
COUNTS = RNG.poisson(EXPOSURE * np.exp(0.4 * RNG.normal(size=N)[GROUP]))
SPARSE = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(DESIGN))


def z(name="z", size=N):
    return pm.Normal(name, shape=size)


def offset_inside(u):
    return pt.exp(np.log(EXPOSURE) + u)


RATES = {
    "offset inside": lambda s: offset_inside((s * z())[GROUP]),
    "offset outside": lambda s: EXPOSURE * pt.exp((s * z())[GROUP]),
    "index after exp": lambda s: EXPOSURE * pt.exp(s * z())[GROUP],
    "scale after index": lambda s: offset_inside(s * z()[GROUP]),
    "centred": lambda s: offset_inside(pm.Normal("u", 0, s, shape=N)[GROUP]),
    "dot": lambda s: offset_inside(pt.dot(DESIGN, s * z())),
    "@": lambda s: offset_inside(s * (z() @ DESIGN.T)),
    "sum": lambda s: offset_inside((DESIGN * (s * z())).sum(axis=1)),
    "concatenate": lambda s: offset_inside(s * pt.concatenate([z("a", 10), z("b", N - 10)])[GROUP]),
    "stack": lambda s: offset_inside(pt.stack([s * z()] * 2).ravel()),
    "set_subtensor": lambda s: offset_inside(
        pt.set_subtensor(pt.zeros(N + 1)[1:], s * z())[GROUP + 1]
    ),
    "inc_subtensor": lambda s: pt.exp(
        pt.as_tensor(np.log(EXPOSURE))[np.arange(2 * N)].inc(s * z()[GROUP])
    ),
    "sparse": lambda s: offset_inside(
        pytensor.sparse.structured_dot(SPARSE, s * z()[:, None])[:, 0]
    ),
}


def scale_of_counts():
    """By quadrature, group by group."""
    s, u = np.linspace(0.15, 1.2, 300), np.linspace(-2, 2, 4001)
    log_likelihood = (DESIGN.T @ COUNTS)[:, None] * u - (DESIGN.T @ EXPOSURE)[:, None] * np.exp(u)
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    evidence = np.log(likelihood @ stats.norm.pdf(u[:, None], 0, s)).sum(axis=0)
    return harness.weighted_moments(s[:, None], evidence + stats.norm.logpdf(s))


def assert_mixes(model, truth):
    steps = [pcn.auto(model=model, substeps=1, **PYTHON_ROUTE)]
    idata = check(Case(model, {"s": truth}), steps.copy, draws=600, tune=210, least_ess=200)
    assert idata.sample_stats["n_evals"].mean() < 5
    return steps[0]._live_chain().engine


@pytest.mark.costly
@pytest.mark.parametrize("spelling", RATES)
def test_counts_with_random_effects(spelling):
    with pm.Model() as model:
        pm.Poisson("y", RATES[spelling](pm.HalfNormal("s")), observed=COUNTS)
    engine = assert_mixes(model, scale_of_counts())
    assert engine.state.tuned.fit.quadratic.root.ndim == 1
    assert len(engine.posterior.field_map.design.entries[0]) <= 2


WALKS = {
    "scale after": lambda s: s * z().cumsum(),
    "scale before": lambda s: (s * z()).cumsum(),
    "centred steps": lambda s: pm.Normal("steps", 0, s, shape=N).cumsum(),
    "matrix": lambda s: np.tri(N) @ (s * z()),
    "covariance": lambda s: pm.MvNormal("u", 0, s**2 * (np.tri(N) @ np.tri(N).T)),
}


@pytest.mark.parametrize("spelling", WALKS)
def test_a_walk(spelling):
    y, grid = np.random.default_rng(1).normal(0, 0.5, N).cumsum(), np.linspace(0.1, 1.5, 300)
    with pm.Model() as model:
        pm.Normal("y", WALKS[spelling](pm.HalfNormal("s")), 0.02, observed=y)
    spreads = [s**2 * np.tri(N) @ np.tri(N).T + 0.02**2 * np.eye(N) for s in grid]
    evidence = np.array([stats.multivariate_normal.logpdf(y, cov=cov) for cov in spreads])
    assert_mixes(model, harness.weighted_moments(grid[:, None], evidence + stats.norm.logpdf(grid)))

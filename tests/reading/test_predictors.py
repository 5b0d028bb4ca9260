"""The predictors of a likelihood, and which of them meet, are found from its graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pcn as pcn
from tests.harness import PYTHON_ROUTE, posterior_of

RNG, N = np.random.default_rng(0), 210
COUNTS, X = RNG.integers(3, size=N), RNG.normal(size=N)
PERSON, ITEM = np.arange(N) % 70, RNG.integers(6, size=N)


def predictor(name):
    effect = pm.HalfNormal(f"{name}_sd") * pm.Normal(f"{name}_z", shape=70)
    return pm.Normal(name) + effect[PERSON] + pm.Normal(f"{name}_b") * X


def ordinal():
    cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
    pm.OrderedLogistic("y", predictor("a"), cuts, observed=COUNTS, compute_p=False)


def negative_binomial():
    pm.NegativeBinomial("y", mu=pt.exp(predictor("a")), alpha=pm.LogNormal("k"), observed=COUNTS)


def censored():
    law = pm.Weibull.dist(pm.LogNormal("shape"), pt.exp(predictor("a")))
    pm.Censored("y", law, lower=None, upper=3, observed=COUNTS + 1.0)


def mean_and_scale():
    pm.Normal("y", predictor("a"), pt.exp(predictor("b")), observed=X)


def custom():
    def logp(y, mean, log_sd):
        return -log_sd - pt.log1p((y - mean) ** 2 * pt.exp(-2 * log_sd))

    pm.CustomDist("y", predictor("a"), predictor("b"), logp=logp, observed=X)


def hurdle():
    psi, rate = pm.math.invlogit(predictor("a")), pt.exp(predictor("b"))
    pm.HurdlePoisson("y", psi, rate, observed=COUNTS)


def classes():
    logits = pt.stack([predictor("a"), predictor("b"), predictor("c")], axis=1)
    pm.Categorical("y", logit_p=logits, observed=COUNTS)


def visits():
    missed = -pt.softplus(predictor("a")).reshape((-1, 3)).sum(axis=1)
    pm.Potential("y", pt.logaddexp(missed, pm.Normal("absent", shape=N // 3)))


def product():
    own = pm.LogNormal("slope", shape=6)[ITEM] * pm.Normal("ability", shape=70)[PERSON]
    pm.Bernoulli("y", logit_p=pm.Normal("a") + own + pm.Normal("b") * X, observed=COUNTS > 0)


@pytest.mark.parametrize(
    ("build", "size", "n_colours"),
    [
        (ordinal, N, 1),
        (negative_binomial, N, 1),
        (censored, N, 1),
        (mean_and_scale, 2 * N, 2),
        (custom, 2 * N, 2),
        (hurdle, 2 * N, 2),
        (classes, 3 * N, 3),
        (visits, N + N // 3, 4),
        (product, 2 * N + 6, 3),
    ],
)
def test_a_few_differences_give_the_whole_hessian(build, size, n_colours):
    with pm.Model():
        build()
        posterior = posterior_of(pcn.InfHMC(**PYTHON_ROUTE))
    assert posterior.field_map.size == size and len(posterior.coupling.masks) <= n_colours

    def gradient(field):
        return posterior.gradient(field)[1]

    field = np.random.default_rng(1).normal(0, 0.3, size)
    hessian = [(gradient(field + h) - gradient(field - h)) / 2e-5 for h in 1e-5 * np.eye(size)]
    entries = posterior.coupling.measure(gradient, field, np.full(size, 1e-5))[1]
    np.testing.assert_allclose(posterior.coupling.matrix(entries).toarray(), hessian, atol=1e-5)


def test_a_term_that_reads_every_row_has_no_sparse_hessian():
    with pm.Model():
        pm.Multinomial("y", COUNTS.sum(), pt.special.softmax(predictor("a")), observed=COUNTS)
        assert posterior_of(pcn.InfHMC(**PYTHON_ROUTE)).coupling is None


@pytest.mark.parametrize(
    ("term", "joins"),
    [
        (lambda v, z: pt.log(v)[np.arange(N) % 15] + z[PERSON], True),
        (lambda v, z: v[np.arange(N) % 15] * z[np.arange(N) // 7], True),
        (lambda v, z: (v[:, None] * z[:14]).ravel(), True),
        (lambda v, z: v[PERSON // 5] * z[PERSON], False),
        (lambda v, z: X * v[PERSON // 5] * (z - z.mean())[PERSON], False),
    ],
    ids=["frailty", "slopes", "broadcast slopes", "scales", "scales of centred slopes"],
)
def test_effects_and_slopes_join_the_block_but_scales_do_not(term, joins):
    with pm.Model():
        eta = term(pm.Gamma("v", 3, 3, shape=15), pm.Normal("z", shape=70))
        pm.Normal("y", eta, observed=X)
        step = pcn.auto(**PYTHON_ROUTE)
    assert posterior_of(step).context.hyper.size == (0 if joins else 15)


def test_a_two_way_zero_sum_effect_is_one_term():
    with pm.Model():
        both = pm.HalfNormal("sd") * pm.ZeroSumNormal("both", n_zerosum_axes=2, shape=(6, 3))
        pm.Normal("y", both[ITEM, COUNTS], observed=X)
        assert len(posterior_of(pcn.auto(**PYTHON_ROUTE)).field_map.terms) == 1

"""Small models from a grammar: our joint density is PyMC's, at ordinary and extreme scales."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import pymc_pcn as pcn
from pymc_pcn.moves.interface import Visit
from tests.harness import PYTHON_ROUTE

N = 6
X = np.linspace(0, 1, N)
BANDED = 2.5 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
PYMCS_OWN = Mode("py", "fast_run").excluding("fusion", "inplace")


class Grammar:
    def __init__(self, seed):
        self.rng, self.count = np.random.default_rng(seed), 0
        self.unit = self.pick(1.0, 1.0, 1e-6, 1e6)  # of the Gaussian variables
        self.reach = self.pick(1.0, 1.0, 40.0)  # of the linear predictor

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def name(self):
        self.count += 1
        return f"v{self.count}"

    def positive(self):
        return self.pick(
            lambda: 0.7,
            lambda: pm.Data(self.name(), 1.3),
            lambda: pm.HalfNormal(self.name()),
            lambda: pm.Uniform(self.name(), 0.2, 2),
            lambda: pt.exp(pm.Normal(self.name(), 0, 0.3)),
        )()

    def real(self):
        return self.pick(
            lambda: 0.4,
            lambda: pm.Normal(self.name(), 0.2, self.positive()),
            lambda: pm.StudentT(self.name(), nu=3),
            lambda: pt.log(pt.sigmoid(self.reach * pm.Laplace(self.name(), 0, 1))),
        )()

    def prior(self):
        name, sd = self.name(), self.positive() * self.unit

        def cov():
            return sd**2 * pm.gp.cov.Matern32(1, ls=0.3 * self.positive())

        def latent(**keywords):
            gp = pm.gp.Latent(cov_func=cov())
            return gp.prior(name, X[:, None], jitter=1e-6 * self.unit**2, **keywords)

        return self.pick(
            lambda: pm.Normal(name, self.real() * self.unit, sd, shape=N),
            lambda: sd * pm.Normal(name, shape=N),
            lambda: pm.Normal(name, pm.Normal(self.name(), 0, sd, shape=N), tau=sd**-2),
            lambda: pm.MvNormal(name, X * self.unit, sd**2 * BANDED),
            lambda: pm.MvNormal(name, 0, tau=BANDED / sd**2),
            lambda: pm.MvNormal(name, 0, chol=sd * np.tri(N), shape=(2, N)).sum(axis=0),
            latent,
            lambda: latent(reparameterize=False),
            lambda: pm.gp.HSGP(m=[4], c=2.0, cov_func=cov()).prior(name, X[:, None]),
            lambda: pcn.KLPrior(name, pcn.DenseBasis(cov(), X), mean=self.real() * self.unit),
        )() / np.float64(self.unit)

    def predictor(self):
        u = self.prior()
        for _ in range(self.rng.integers(1, 4)):
            u = self.operation(u)
        return u * self.reach

    def operation(self, u):
        return self.pick(
            lambda: u + self.real(),
            lambda: self.prior() - u,
            lambda: u * self.positive(),
            lambda: u / (self.positive() + X),
            lambda: u[self.rng.integers(N, size=N)],
            lambda: self.rng.normal(0, 0.5, (N, N)) @ u,
            lambda: u.cumsum() / 2,
            lambda: pt.concatenate([u[2:], -u[:2]]),
            lambda: pt.stack([u, u[::-1]]).mean(axis=0),
            lambda: pt.set_subtensor(u[1], self.real()),
            lambda: u.reshape((2, -1)).T.ravel(),
            lambda: u + pt.tanh(u),
        )()

    def likelihood(self):
        name, u = self.name(), self.predictor()
        y, counts = self.rng.normal(size=N), self.rng.integers(3, size=N)
        self.pick(
            lambda: pm.Normal(name, u, self.positive(), observed=y),
            lambda: pm.Normal(name, self.predictor(), pt.exp(u / self.reach), observed=y),
            lambda: pm.StudentT(name, nu=self.positive(), mu=u, sigma=self.positive(), observed=y),
            lambda: pm.Poisson(name, pt.exp(u), observed=counts),
            lambda: pm.Poisson(name, self.positive() * pt.softplus(u), observed=counts),
            lambda: pm.NegativeBinomial(name, pt.exp(u / 9), self.positive(), observed=counts),
            lambda: pm.Bernoulli(name, logit_p=u, observed=y > 0),
            lambda: pm.Binomial(name, 2, pm.math.invlogit(u), observed=counts),
            lambda: pm.Categorical(name, logit_p=u, observed=counts),
            lambda: pm.Censored(name, pm.Normal.dist(u, 1), 0, None, observed=np.maximum(y, 0)),
            lambda: pm.Potential(name, -pm.math.logsumexp(u)),
        )()


def compare(seed, **keywords):
    grammar = Grammar(seed)
    with pm.Model() as model:
        for _ in range(grammar.pick(1, 1, 2)):
            grammar.likelihood()
        step = pcn.PCN_MV(**keywords)
    chain, logp = step._live_chain(), model.compile_logp(mode=PYMCS_OWN)
    target, start, context, pairs = chain.target, model.initial_point(), None, []
    for _ in range(5):
        point = start | {n: start[n] + grammar.rng.normal(0, 1) for n in target.hyper_names}
        point = {name: np.asarray(value) for name, value in point.items()}
        context, coeffs = target.condition(point, context), grammar.rng.normal(size=target.n_modes)
        point |= target.values_of(coeffs, context)
        np.testing.assert_allclose(target.whiten(point, context), coeffs, atol=1e-5)
        visit = Visit(context.hyper, context, chain.engine.posterior.locate(coeffs, context))
        pairs.append([chain.auditor.log_density(visit), float(logp(point))])
    ours, theirs = np.transpose(pairs)
    # PyMC may overflow where we do not, but never the other way round.
    is_finite = np.isfinite(theirs)
    if target.outside_names:  # their own terms are a constant to the step
        ours += (theirs - ours)[is_finite][np.argmax(theirs[is_finite])]
    np.testing.assert_allclose(ours[is_finite], theirs[is_finite], rtol=1e-7, atol=1e-5)
    return is_finite.sum()


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "first", [0, 10, *(pytest.param(n, marks=pytest.mark.slow) for n in range(20, 60, 10))]
)
def test_the_joint_density_is_pymcs(first):
    assert sum(compare(seed, **PYTHON_ROUTE) for seed in range(first, first + 10)) > 30


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_so_is_the_compiled_one():
    assert sum(compare(seed) for seed in range(1000, 1008)) > 24

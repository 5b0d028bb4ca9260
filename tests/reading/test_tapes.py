"""A model on a tape has the density that Python reads, an exact reference, and true gradients."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_pcn as pcn
from pymc_pcn.references import taped_border
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tapes.vector import Level
from tests.harness import posterior_of, sample
from tests.reading.gaussian_laws import PRIORS, model_of
from tests.reading.test_gaussians import QUICK, some_slow
from tests.reading.test_random_models import Grammar

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(24, 3)), RNG.normal(size=24)


def assert_tape_is_exact(posterior, is_low_rank=False, atol=1e-6, astray=0.0):
    """With the anchor `astray`, the reference is another Gaussian, but must be consistent."""
    close, rng = partial(np.testing.assert_allclose, rtol=atol, atol=atol), np.random.default_rng(1)
    hyper = posterior.context.hyper + rng.normal(0, 0.2, posterior.context.hyper.size)
    context = posterior.condition(hyper, posterior.context)
    field_map, n = context.field_map, context.field_map.n_modes
    basis = field_map.apply(np.eye(n)).T
    root = rng.uniform(0.5, 2, field_map.size) / np.maximum(np.abs(basis).max(axis=1), 1)
    centre, slope = field_map.offset + rng.normal(size=root.size), rng.normal(size=root.size) * root
    kind = ("low_rank_cholesky", np.diag(root)) if is_low_rank else ("dense_cholesky", root)
    quadratic = Quadratic(centre, slope, kind[1], 0.0, kind[0])
    routines = posterior.taped.routines(quadratic)
    program, size = (
        routines.program(quadratic, hyper + astray, context, True, True),
        routines.z.size,
    )
    program[routines.squares][:], own = 0.0, program.run(Level.HYPER, hyper)

    def run(name, x, count):
        program.run(name, x, out := np.empty(count))
        return out

    mean, z = run("record", np.zeros(size), n), 0.1 * rng.normal(size=size)
    factor = np.transpose([run("record", unit, n) - mean for unit in np.eye(size)])
    covariance = np.linalg.inv(np.eye(n) + basis.T * root**2 @ basis)
    expected = covariance @ basis.T @ (root**2 * (centre - field_map.offset) - slope)
    if not astray:
        close(factor @ factor.T, covariance, atol=100 * atol)
        close(mean, expected, atol=100 * atol)
    close(own, -context.log_prior - np.linalg.slogdet(factor @ factor.T)[1] / 2)
    coeffs = run("record", z, n)
    close(run("whiten", coeffs, size), z)
    spare = z - np.linalg.pinv(factor) @ factor @ z
    expected = posterior.locate(coeffs, context).potential + (coeffs @ coeffs + spare @ spare) / 2
    close(program.run("residual", z), expected)
    program[routines.mean][:], program[routines.factor][:] = hyper, np.eye(hyper.size).ravel()
    both, direction = np.r_[0 * hyper, z], rng.normal(size=hyper.size + size)
    close(program.run("joint", both) + z @ z / 2, own + expected)
    rise = program.run("joint", both + 1e-5 * direction) - program.run(
        "joint", both - 1e-5 * direction
    )
    close(run("joint", both, both.size) @ direction, rise / 2e-5, rtol=1e-4, atol=1e-3)
    return routines


@pytest.mark.parametrize("name", some_slow(PRIORS, [*QUICK, "AR1 on a mesh", "Vecchia"]))
def test_every_gaussian(name):
    posterior = posterior_of(pcn.InfHMC(model=model_of(name, True)[0]))
    for is_low_rank in (False, True):
        assert_tape_is_exact(posterior, is_low_rank)


def zero_sums():
    both = pm.ZeroSumNormal("both", pm.HalfNormal("s"), shape=(20, 18), n_zerosum_axes=2)
    return both[:12, :2].ravel() + pm.ZeroSumNormal("one", shape=24) + pm.Normal("a", 0, 10)


def slopes():
    chol, *_ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1, shape=3))
    return ((pm.Normal("z", shape=(8, 3)) @ chol.T)[np.arange(24) % 8] * X).sum(axis=1)


def relevance():
    kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern52(3, pm.LogNormal("ell", 1, shape=3))
    return pm.gp.Latent(cov_func=kernel).prior("f", X) + pm.Exponential("level", 1)


def sums_of_sums():
    steps = pm.HalfNormal("s") * pm.Normal("z", shape=22)
    return pt.concatenate([pt.zeros(2), steps]).cumsum().cumsum() + pm.Normal("a")


def series():
    rho, s = pm.Uniform("rho", -1, 1, shape=(2, 2)), pm.HalfNormal("s", shape=2)
    return pm.AR("f", rho, s, init_dist=pm.Normal.dist(), shape=(2, 12)).ravel()


def on_a_grid():
    kernel = pm.gp.cov.Matern32(1, ls=pm.LogNormal("ell", -1, 0.3))
    return pcn.KLPrior("f", pcn.CirculantBasis(kernel, (24,)))


def left_to_python():
    z = pm.HalfNormal("s") * pm.Normal("z", shape=24)
    return pt.arctan(z) * pt.i0(pm.HalfNormal("t"))


def in_a_loop():
    noise, rho = pm.Normal("z", shape=24), pm.Uniform("rho", 0, 1)
    given = {"sequences": noise, "outputs_info": pt.zeros(()), "non_sequences": rho}
    return pytensor.scan(lambda e, x, r: r * pt.tanh(x) + e, **given, return_updates=False)


@pytest.mark.parametrize(
    "field",
    [
        *(zero_sums, slopes, relevance, sums_of_sums, series, on_a_grid, left_to_python),
        pytest.param(in_a_loop, marks=pytest.mark.costly),
    ],
)
def test_other_fields(field):
    with pm.Model() as model:
        pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=field(), observed=Y)
        hyper = [
            rv
            for rv in model.free_RVs
            if rv.name in ("nu", "s", "t", "chol", "eta", "ell", "level", "rho")
        ]
        posterior = posterior_of(pcn.InfHMC(hyper=hyper))
    routines = assert_tape_is_exact(posterior)
    assert (routines.z.size > posterior.field_map.n_modes) == (field is zero_sums)
    assert_tape_is_exact(posterior, is_low_rank=True)


def hsgp():
    kernel = pm.gp.cov.Matern52(1, pm.LogNormal("ell", 0, 0.3))
    return pm.gp.HSGP(m=[17], c=2, cov_func=kernel).prior("f", X[:, :1])


def spline():
    basis = np.cos(X[:, 1:2] * np.arange(18))
    return basis @ (pm.HalfNormal("t") * pm.Normal("z", shape=18).cumsum())


@pytest.mark.parametrize("wide", [hsgp, relevance, lambda: hsgp() + spline()])
def test_a_border_is_exact_at_its_anchor_and_consistent_away_from_it(wide, monkeypatch):
    monkeypatch.setattr(taped_border, "LEAST_ENTRIES", 0)
    with pm.Model() as model:
        pm.StudentT("y", nu=4, mu=wide() + zero_sums(), observed=Y)
        hyper = [rv for rv in model.free_RVs if rv.name in ("s", "t", "eta", "ell", "level")]
        posterior = posterior_of(pcn.InfHMC(hyper=hyper))
    for astray in (0.0, 0.4):
        assert assert_tape_is_exact(posterior, astray=astray).measure.fit_check


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("first", [100, pytest.param(112, marks=pytest.mark.slow)])
def test_random_models(first):
    n_checked = 0
    for seed in range(first, first + 12):
        grammar = Grammar(seed)
        grammar.reach = 1.0
        with pm.Model():
            grammar.likelihood()
            posterior = posterior_of(pcn.InfHMC())
        if posterior.context.hyper.size:
            assert_tape_is_exact(posterior, atol=1e-5)
            n_checked += 1
    assert n_checked >= 6


def test_a_shape_that_depends_on_a_value_is_left_to_python():
    with pm.Model() as model:
        f = pm.HalfNormal("s") * pm.Normal("z", shape=24)
        pm.Potential("penalty", -pt.sum(pt.cumsum(f[f > 0]) ** 2))
        step = pcn.InfHMC()
    assert posterior_of(step).taped is None
    assert sample(model, step, draws=50, tune=30).posterior["s"].std() > 0


def test_a_tape_that_is_wrong_is_found_by_the_audit(monkeypatch, caplog):
    from pymc_pcn.reading.hyper_space import HyperSpace

    monkeypatch.setattr(HyperSpace, "on_tape", lambda self, hyper: (hyper, hyper[:1] * 3 + 1))
    with pm.Model() as model:
        pm.Normal("y", pm.HalfNormal("s") * pm.Normal("z", shape=24), 0.5, observed=Y)
        step = pcn.InfHMC()
    sample(model, step, draws=5, tune=40)
    assert step._chain.reader.reading > 0 and posterior_of(step).taped is None

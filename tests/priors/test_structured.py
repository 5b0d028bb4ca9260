"""The checks of the named priors. `tests/reading/gaussian_laws.py` has their dense laws."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, linalg, stats
from threadpoolctl import threadpool_limits

import pymc_pcn as pcn
from pymc_pcn.spatial.neighbours import coarse_to_fine, earlier_neighbours
from pymc_pcn.symbolic.values import evaluate, interpret
from tests.reading.gaussian_laws import PRIORS, SEASONS, SITES, W

FAST, cov = {"mode": "FAST_COMPILE"}, pm.gp.cov
NULL = linalg.null_space(SEASONS)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_tails_of_the_pc_priors(dim):
    with pm.Model() as model:
        ls, sigma = pcn.PCLengthscale("ls", 3.0, 0.2, dim=dim), pcn.PCSigma("sigma", 2.0, 0.01)
    value = ls.type()
    logp = interpret([value], pm.logp(ls, value))
    for limit, expected in ((3.0, 0.2), (np.inf, 1)):
        assert integrate.quad(lambda x: np.exp(logp(x)), 0, limit)[0] == pytest.approx(expected)
    draws = pm.draw(ls, 2000, random_seed=0, **FAST)
    assert stats.kstest((draws / 3) ** (-dim / 2) * np.log(5), "expon").pvalue > 1e-4
    assert np.exp(pm.logcdf(sigma, 2.0).eval(**FAST)) == pytest.approx(0.99)
    assert set(model.initial_point()) == {"ls_log__", "sigma_log__"}


@pytest.mark.parametrize("name", ["uneven AR1", "AR1 on a mesh", "seasons", "Vecchia"])
def test_density_and_gradient_are_the_dense_laws(name):
    declare, law = PRIORS[name]

    def expected(s):
        mean, basis, precision, constant = law(s)
        t = (x.ravel() - mean) @ basis
        return constant - (t @ precision @ t + t.size * np.log(2 * np.pi)) / 2

    with pm.Model():
        field = declare(s := pm.math.as_tensor(np.float64(1)).type())
    x = interpret([s], field)(0.4)
    logp = pm.logp(field, x)
    found = interpret([s], [logp, pm.pytensorf.gradient(logp, [s])[0]])(0.4)
    slope = (expected(0.4 + 1e-6) - expected(0.4 - 1e-6)) / 2e-6
    np.testing.assert_allclose(found, [expected(0.4), slope], rtol=1e-5)


@pytest.mark.parametrize(
    "kernel",
    [
        2 * cov.Matern12(2, ls=[0.3, 2.0]),
        cov.ExpQuad(2, ls=0.5) + cov.WhiteNoise(0.1),
        pcn.Matern(2, 0.8, 0.4) * cov.Periodic(2, 0.7, ls=1.0, active_dims=[0]) + 0.5,
        cov.Matern32(2, ls=0.4) + cov.Linear(2, c=0.3) + cov.WhiteNoise(0.1),
        cov.ScaledCov(2, cov.Matern32(2, ls=0.4), lambda x: 1 + x[:, 0]),
    ],
)
def test_vecchia_with_all_neighbours_is_the_dense_process(kernel):
    with pm.Model():
        field = pcn.GMRF("x", pcn.Vecchia(kernel, SITES, 11))
    scale, weights = map(evaluate, field.owner.inputs[3:])
    root = scale * field.owner.op.lattice.pencil.stage(weights, (12,)).apply(np.eye(12))
    np.testing.assert_allclose(root.T @ root, evaluate(kernel(SITES)), atol=1e-8)


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_the_order_runs_from_coarse_to_fine_and_neighbours_are_the_nearest(dim):
    points = np.random.default_rng(dim).random((300, dim)) ** 3
    order = coarse_to_fine(points)
    assert sorted(order) == list(range(300))
    distances = np.linalg.norm(points[order, None] - points[order], axis=2)
    earlier = np.sort(np.where(np.tri(300, k=-1), distances, np.inf))[:, :7]
    assert (earlier[1:, 0] <= 1.5 * np.minimum.accumulate(earlier[1:, 0])).all()
    found = np.take_along_axis(distances, earlier_neighbours(points[order], 7)[:, 1:], axis=1)
    np.testing.assert_allclose(found, np.nan_to_num(earlier, posinf=0))


def test_threads_give_the_same_root():
    precision = pcn.Vecchia(cov.Matern32(2, 0.1), np.random.default_rng(0).random((8300, 2)), 4)
    found = []
    for count in (1, 2):
        with threadpool_limits(count):
            found.append(evaluate(precision._parameters[1]))
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pcn.AR1([1, 3, 3], 0.5), "increasing numbers with no repeats.*np.unique"),
        (lambda: pcn.AR1(5, 1.0), "between -1 and 1"),
        (lambda: pcn.AR1([0, 0.5], -0.5), "between 0 and 1"),
        (lambda: pcn.AR1(np.arange("2020", "2023", dtype="M8[Y]"), 0.5), "dates"),
        (lambda: pcn.RandomWalk([0, 1, 3], 1, 1.0, cyclic=True), "evenly spaced"),
        (lambda: pcn.RandomWalk(5, 1), "`sigma`"),
        (lambda: pcn.BYM2("b", W, 1.0, 1.5), "from 0 to 1"),
        (lambda: pcn.PCSigma("s", 1.0, 5), "below 1"),
        (lambda: pcn.Intrinsic(SEASONS, 1.0, NULL[:, 0]), "outside `null_space`"),
        (lambda: pcn.Intrinsic(-SEASONS, 1.0, NULL), "curves down"),
        (lambda: pcn.Intrinsic(SEASONS, 1.0, np.c_[NULL, np.ones(9)]), "along column 2"),
        (lambda: pcn.Intrinsic(SEASONS, 1.0, NULL[:, [0, 1, 1]]), "span only 2"),
        (lambda: pcn.Intrinsic(SEASONS, 1.0, NULL.T), "Give 9 rows"),
        (lambda: pcn.GMRF("x", SEASONS), "Intrinsic"),
        (lambda: pcn.SPDE(SEASONS, ls=1.0), "Pass a Mesh"),
        (lambda: pcn.Vecchia(cov.Matern32(2, 1.0), SITES[[0, 1, 0]]), "row 2.*np.unique"),
        (lambda: pcn.Vecchia(cov.ExpQuad(1, 9.0), np.linspace(0, 1, 50)), "too smooth"),
        (lambda: pcn.Vecchia(cov.Matern32(1, 1.0), [0, np.nan]), "NaN"),
        (lambda: pcn.Vecchia(cov.Matern32(1, 1.0), SITES), "input_dim=1"),
        (lambda: pcn.Vecchia(cov.Matern32(1, 1.0), np.arange(1e5), 5000), "too large"),
        (lambda: pcn.Vecchia(np.eye(12), SITES), "covariance function"),
    ],
)
def test_errors(call, message):
    with pm.Model(), pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call()


def test_the_released_keyword_of_a_walk():
    assert pcn.RandomWalk(n=5, order=1, sigma=1.0)._lattice.shape == (5,)


def test_a_kernel_is_found_too_smooth_under_a_custom_prior():
    with pm.Model(), pytest.raises(ValueError, match="too smooth"):
        pcn.Vecchia(cov.ExpQuad(1, pcn.PCLengthscale("ls", below=9.0)), np.linspace(0, 1, 50))

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_pcn as pcn
from pymc_pcn.symbolic.values import evaluate, interpret

gp = pm.gp.cov
X = np.random.default_rng(0).uniform(size=(6, 2))[[0, 0, 1, 2, 3, 4, 5]]
ORDERS = [0.2, 0.5, 1.0, 1.5, 2.0, 2.1, 2.5, 30.0, 99.0, 100.0, 5000.0]


def correlation(nu, r):
    return evaluate(pcn.Matern(1, nu, ls=1.0)(np.reshape(r, (-1, 1)), np.zeros((1, 1))))[:, 0]


@pytest.mark.parametrize(
    ("nu", "own"), [(0.5, gp.Matern12), (1.5, gp.Matern32), (2.5, gp.Matern52)]
)
@pytest.mark.parametrize("nudge", [0.0, 1e-9], ids=["closed-form", "bessel"])
def test_equals_pymc_at_half_integers(nu, own, nudge):
    ours, theirs = pcn.Matern(2, nu + nudge, ls=[0.3, 0.7]), own(2, ls=[0.3, 0.7])
    np.testing.assert_allclose(evaluate(ours(X)), evaluate(theirs(X)), atol=2e-6)
    if nu > 1:
        densities = [evaluate(cov.power_spectral_density(9 * X)) for cov in (ours, theirs)]
        np.testing.assert_allclose(*densities, rtol=1e-6)


@pytest.mark.parametrize("nu", ORDERS[2:])
def test_is_a_gamma_mixture_of_gaussians(nu):
    r, mixing = np.array([1e-3, 0.1, 1.0, 3.0]), stats.gamma(nu, scale=1 / nu)
    log_s = np.linspace(*np.log([mixing.ppf(1e-16), mixing.isf(1e-16)]), 4000)
    s = np.exp(log_s)
    expected = np.exp(-0.5 * r[:, None] ** 2 / s) @ (w := s * mixing.pdf(s)) / w.sum()
    np.testing.assert_allclose(correlation(nu, r), expected, rtol=1e-10)


@pytest.mark.parametrize("nu", ORDERS)
def test_extreme_distances(nu):
    np.testing.assert_allclose(correlation(nu, [0, 1e-150, 1e-40, 1e6]), [1, 1, 1, 0], atol=1e-13)


@pytest.mark.parametrize("nu", [0.8, 2.1, 300.0])
def test_density_is_the_fourier_transform(nu):
    r, omega = np.linspace(0, 30, 30001), np.array([[0.0], [0.7], [2.0]])
    expected = 2 * integrate.simpson(np.cos(omega * r) * correlation(nu, r), x=r)
    found = evaluate(pcn.Matern(1, nu, ls=1.0).power_spectral_density(omega))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("nu", ORDERS)
def test_gradient_in_the_lengthscale_with_repeated_inputs(nu):
    ls = pt.vector(shape=(2,))
    total = pcn.Matern(2, nu, ls=ls)(X).sum()
    function = interpret([ls], [total, pt.grad(total, ls)])
    at, steps = np.array([0.3, 0.7]), 1e-5 * np.eye(2)
    expected = [(function(at + h)[0] - function(at - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(function(at)[1], expected, rtol=1e-6)


def test_combines_like_pymc_kernels():
    ours, other = pcn.Matern(2, 2.1, ls_inv=2.0, active_dims=[1]), gp.ExpQuad(2, ls=0.5)
    a, b = evaluate(pcn.Matern(1, 2.1, ls=0.5)(X[:, 1:])), evaluate(other(X))
    np.testing.assert_allclose(evaluate((3 * ours * other + ours)(X)), 3 * a * b + a)
    np.testing.assert_array_equal(evaluate(ours(X, diag=True)), 1)


@pytest.mark.parametrize(
    ("nu", "ls", "error", "message"),
    [
        (0, 1, ValueError, "`nu` must be one positive"),
        (np.inf, 1, ValueError, "`nu` holds NaN or infinite"),
        (pm.HalfNormal.dist(), 1, TypeError, "`nu` must be fixed"),
        (1, -1, ValueError, "`ls` must be positive"),
        (1, [1, 2, 3], ValueError, "each of the 2 active"),
    ],
)
def test_bad_input(nu, ls, error, message):
    with pytest.raises(error, match=message):
        pcn.Matern(2, nu, ls)

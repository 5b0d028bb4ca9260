"""Every Gaussian prior that a block takes, beside its law in dense NumPy.

Each is a function of one parameter s in (0, 1), which may be a random variable.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, sparse

import pymc_pcn as pcn
from pymc_pcn.spatial.neighbours import coarse_to_fine
from tests.harness import Case, weighted_moments

MATRIX_BATCH = () if pm.__version__.startswith("5.") else (2,)  # PyMC 5 has no density for a batch


class Law(NamedTuple):
    """x = mean + basis t, where t has the density exp(log_constant - tᵀ precision t / 2)."""

    mean: np.ndarray
    basis: np.ndarray
    precision: np.ndarray
    log_constant: float


def by_covariance(mean, covariance):
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-11 * values[-1]
    return Law(mean, vectors[:, kept], np.diag(1 / values[kept]), -np.log(values[kept]).sum() / 2)


def by_precision(mean, precision):
    return by_covariance(mean, np.linalg.pinv(precision, 1e-11, hermitian=True))


def adjacency(n, edges):
    W = np.zeros((n, n), int)
    W[tuple(np.transpose(edges))] = 1
    return W + W.T


def laplacian(W):
    return np.diag(W.sum(axis=1)) - W


def scaled(precision):
    """With a typical variance of 1."""
    return precision * np.exp(np.log(np.diag(np.linalg.pinv(precision, 1e-11))).mean())


def differences(n, order, cyclic=False):
    if cyclic:
        rows = np.linalg.matrix_power(np.roll(np.eye(n), 1, axis=1) - np.eye(n), order)
    else:
        rows = np.diff(np.eye(n), order, axis=0)
    return rows.T @ rows


W = adjacency(7, [(0, 1), (0, 2), (1, 2), (2, 3), (3, 4), (3, 6), (4, 5), (5, 6)])
PIECES = adjacency(8, [(0, 1), (1, 2), (4, 5), (5, 6), (4, 6), (6, 7)])  # 3 is an island
A, B = np.array([[1, 0.6], [0.6, 2]]), 0.5 ** abs(np.subtract.outer(range(3), range(3)))
SUMS, BAND = np.tri(6), differences(32, 1)
STIFFNESS, MASS = (
    8 * differences(9, 1),
    (2 * np.diag([1, *[2] * 7, 1]) + np.eye(9, k=1) + np.eye(9, k=-1)) / 48,
)


def walk(start, first, drift, steps):
    """Of 6 points, each a vector."""
    covariance = linalg.block_diag(first, *[steps] * 5)
    sums = np.kron(SUMS, np.eye(len(np.atleast_2d(first))))
    return by_covariance(sums @ np.ravel([start, *[drift] * 5]), sums @ covariance @ sums.T)


def autoregression(rhos, constant, sigma, first):
    order = len(rhos)
    rows = np.eye(8) - sum(rho * np.eye(8, k=-1 - lag) for lag, rho in enumerate(rhos))
    rows[:order] = np.eye(order, 8)
    inverse, covariance = (
        np.linalg.inv(rows),
        linalg.block_diag(first, sigma**2 * np.eye(8 - order)),
    )
    mean = inverse @ np.r_[np.full(order, 0.5), np.full(8 - order, constant)]
    return by_covariance(mean, inverse @ covariance @ inverse.T)


def independent(*laws):
    mean, basis, precision, constants = zip(*laws, strict=True)
    mean = [np.broadcast_to(own, len(rows)) for own, rows in zip(mean, basis, strict=True)]
    return Law(
        np.concatenate(mean),
        linalg.block_diag(*basis),
        linalg.block_diag(*precision),
        sum(constants),
    )


def car(alpha, tau):
    return by_precision(0.5, tau * (np.diag(W.sum(axis=1)) - alpha * W))


def icar(W, sigma):
    """As PyMC has it: with no normalising constant."""
    return Law(0, np.eye(len(W)), laplacian(W) / sigma**2 + 1 / (0.001 * len(W)) ** 2, 0)


def besag_in_pieces(s):
    parts = [scaled(laplacian(PIECES[part, part])) for part in (slice(3), slice(4, 8))]
    return by_precision(0, linalg.block_diag(parts[0], 1, parts[1]) / s**2)


def spde(ls, variance):
    kappa, lumped = np.sqrt(3) / ls, MASS.sum(axis=1)
    operator = kappa**2 * np.diag(lumped) + STIFFNESS
    return operator / lumped @ operator / (4 * kappa**3 * variance)


def normal(mean=0.5, sd=1.0):
    return pm.Normal.dist(mean, sd)


def centring(n):
    return np.eye(n) - 1 / n


def pair():
    return pm.MvNormal.dist(np.full(2, 0.5), A)


def covariance_of(law):
    return law.basis @ np.linalg.solve(law.precision, law.basis.T)


def gaps(times):
    return abs(np.subtract.outer(times, times))


def curvatures(times):
    slopes = np.diff(np.eye(len(times)), axis=0) / np.diff(times)[:, None]
    changes = np.diff(slopes, axis=0)
    return changes.T / ((times[2:] - times[:-2]) / 2) @ changes


def matern(points):
    r = np.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=-1)
    return (1 + r) * np.exp(-r)


def vecchia(covariance, points, count):
    """Only the order is the package's."""
    order, root = coarse_to_fine(points), np.zeros_like(covariance)
    for place, i in enumerate(order):
        earlier = order[:place]
        near = earlier[np.argsort(np.linalg.norm(points[earlier] - points[i], axis=1))[:count]]
        slopes = np.linalg.solve(covariance[np.ix_(near, near)], covariance[near, i])
        sd = np.sqrt(covariance[i, i] - slopes @ covariance[near, i])
        root[i, i], root[i, near] = 1 / sd, -slopes / sd
    return root.T @ root


TIMES, LINE = np.array([0, 1, 1.5, 3, 4, 7, 7.25]), np.linspace(0, 1, 9)
SITES = np.random.default_rng(0).random((12, 2))
SEASONS = (rows := sum(np.eye(7, 9, k) for k in range(3))).T @ rows
STEPS = np.linspace(0.5, 1.5, 5)
PRIORS = {
    "walk": (
        lambda s: pm.GaussianRandomWalk("x", 0.2, s, init_dist=normal(), shape=6),
        lambda s: walk(0.5, 1, 0.2, s**2),
    ),
    "walks": (
        lambda s: pm.GaussianRandomWalk("x", [0.2, -s], [s, 1.0], init_dist=normal(), shape=(2, 6)),
        lambda s: independent(walk(0.5, 1, 0.2, s**2), walk(0.5, 1, -s, 1)),
    ),
    "walk with uneven steps": (
        lambda s: pm.GaussianRandomWalk("x", STEPS, s * STEPS, init_dist=normal(), shape=6),
        lambda s: by_covariance(SUMS @ np.r_[0.5, STEPS], SUMS * np.r_[1, s * STEPS] ** 2 @ SUMS.T),
    ),
    "walk from a flat start": (
        lambda s: pm.GaussianRandomWalk("x", 0, s, init_dist=pm.Flat.dist(), shape=6),
        lambda s: Law(0, np.eye(6), differences(6, 1) / s**2, -5 * np.log(s)),
    ),
    "vector walk": (
        lambda s: pm.MvGaussianRandomWalk(
            "x", np.array([0.2, 0]), cov=s * A[::-1, ::-1], init_dist=pair(), shape=(6, 2)
        ),
        lambda s: walk([0.5, 0.5], A, [0.2, 0], s * A[::-1, ::-1]),
    ),
    "vector walks": (
        lambda s: pm.MvGaussianRandomWalk(
            "x", np.zeros(2), cov=s * A, init_dist=pair(), shape=(2, 6, 2)
        ),
        lambda s: independent(*[walk([0.5, 0.5], A, [0, 0], s * A)] * 2),
    ),
    "AR(1)": (
        lambda s: pm.AR("x", s, 0.7, init_dist=normal(), shape=8),
        lambda s: autoregression([s], 0, 0.7, 1),
    ),
    "AR(2) with a constant": (
        lambda s: pm.AR("x", [0.3, s, -0.3], s, constant=True, init_dist=pair(), shape=8),
        lambda s: autoregression([s, -0.3], 0.3, s, A),
    ),
    "AR(1)s": (
        lambda s: pm.AR(
            "x", pt.stack([s, -s])[:, None], [0.7, 1], init_dist=normal(), shape=(2, 8)
        ),
        lambda s: independent(autoregression([s], 0, 0.7, 1), autoregression([-s], 0, 1, 1)),
    ),
    "CAR": (lambda s: pm.CAR("x", np.full(7, 0.5), W, s, 1 / s), lambda s: car(s, 1 / s)),
    "sparse CARs": (
        lambda s: pm.CAR(
            "x", np.full(7, 0.5), sparse.csr_matrix(W * 1.0), 0.9, 1 / s, shape=(2, 7)
        ),
        lambda s: independent(*[car(0.9, 1 / s)] * 2),
    ),
    "ICAR": (lambda s: pm.ICAR("x", W, s), lambda s: icar(W, s)),
    "ICAR in pieces": (lambda s: pm.ICAR("x", PIECES, s), lambda s: icar(PIECES, s)),
    "zero sum": (
        lambda s: pm.ZeroSumNormal("x", s, shape=20),
        lambda s: by_covariance(0, s**2 * centring(20)),
    ),
    "zero sums": (
        lambda s: pm.ZeroSumNormal(
            "x", pt.stack([s, 1.0])[:, None, None], n_zerosum_axes=2, shape=(2, 2, 3)
        ),
        lambda s: by_covariance(0, np.kron(np.diag([s**2, 1]), np.kron(centring(2), centring(3)))),
    ),
    "tau": (
        lambda s: pm.MvNormal("x", np.full(32, 0.5), tau=BAND / s + (1 - s / 2) * np.eye(32)),
        lambda s: by_precision(0.5, BAND / s + (1 - s / 2) * np.eye(32)),
    ),
    "tau with two minus signs": (
        lambda s: pm.MvNormal("x", np.zeros(32), tau=-s * pt.constant(-BAND - np.eye(32))),
        lambda s: by_precision(0, s * (BAND + np.eye(32))),
    ),
    "Kronecker": (
        lambda s: pm.KroneckerNormal("x", np.full(6, 0.5), covs=[s * A, B], shape=(2, 6)),
        lambda s: independent(*[by_covariance(0.5, np.kron(s * A, B))] * 2),
    ),
    "Kronecker with noise": (
        lambda s: pm.KroneckerNormal("x", np.full(6, 0.5), covs=[A, B + s], sigma=s),
        lambda s: by_covariance(0.5, np.kron(A, B + s) + s**2 * np.eye(6)),
    ),
    "matrices": (
        lambda s: pm.MatrixNormal("x", 0.5, rowcov=s * A, colcov=B, shape=(*MATRIX_BATCH, 2, 3)),
        lambda s: independent(*[by_covariance(0.5, np.kron(s * A, B))] * 2 ** len(MATRIX_BATCH)),
    ),
    "flat": (
        lambda s: pm.Deterministic(
            "x", pt.concatenate([pm.Flat("b", shape=2), s * pm.Normal("z", shape=2)]).cumsum()
        ),
        lambda s: Law(0, np.tri(4), np.diag([0, 0, s**-2, s**-2]), -2 * np.log(s)),
    ),
    "GMRF": (
        lambda s: pcn.GMRF(
            "x", [(1 / s, sparse.csr_array(laplacian(W))), (s, sparse.eye(7))], mean=s
        ),
        lambda s: by_precision(s, laplacian(W) / s + s * np.eye(7)),
    ),
    "SPDE": (
        lambda s: pcn.GMRF("x", pcn.SPDE(STIFFNESS, MASS, dim=1, ls=s, variance=2 * s)),
        lambda s: by_precision(0, spde(s, 2 * s)),
    ),
    "Besag": (lambda s: pcn.GMRF("x", pcn.Besag(PIECES, s)), besag_in_pieces),
    "second-order walk": (
        lambda s: pcn.GMRF("x", pcn.RandomWalk(20, 2, s), mean=0.5),
        lambda s: by_precision(0.5, scaled(differences(20, 2)) / s**2),
    ),
    "cyclic walk": (
        lambda s: pcn.GMRF("x", pcn.RandomWalk(7, 2, s, cyclic=True)),
        lambda s: by_precision(0, scaled(differences(7, 2, True)) / s**2),
    ),
    "space and time": (
        lambda s: pcn.GMRF("x", pcn.RandomWalk(3, 1, s).kron(pcn.Besag(W, 1.0))),
        lambda s: by_precision(0, np.kron(scaled(differences(3, 1)), scaled(laplacian(W))) / s**2),
    ),
    "uneven AR1": (
        lambda s: pcn.GMRF("x", pcn.AR1(TIMES, s, 1 + s), mean=0.5),
        lambda s: by_covariance(0.5, (1 + s) ** 2 * s ** gaps(TIMES)),
    ),
    "uneven walk": (
        lambda s: pcn.GMRF("x", pcn.RandomWalk(TIMES, 2, s)),
        lambda s: by_precision(0, scaled(curvatures(TIMES)) / s**2),
    ),
    "AR1 on a mesh": (
        lambda s: pcn.GMRF("x", pcn.AR1(3, -s).kron(pcn.SPDE(pcn.Mesh(LINE), ls=s, variance=2))),
        lambda s: by_covariance(0, np.kron((-s) ** gaps(range(3)), np.linalg.inv(spde(s, 2)))),
    ),
    "a map each year": (
        lambda s: pcn.GMRF("x", pcn.IID(2, s).kron(pcn.Besag(W, 1.0))),
        lambda s: by_precision(0, np.kron(np.eye(2), scaled(laplacian(W))) / s**2),
    ),
    "seasons": (
        lambda s: pcn.GMRF("x", pcn.Intrinsic(5 * SEASONS, s, linalg.null_space(SEASONS))),
        lambda s: by_precision(0, scaled(SEASONS) / s**2),
    ),
    "BYM2": (
        lambda s: pcn.BYM2("x", PIECES, 1 + s, s),
        lambda s: by_covariance(
            0, (1 + s) ** 2 * (s * covariance_of(besag_in_pieces(1)) + (1 - s) * np.eye(8))
        ),
    ),
    "Vecchia with all neighbours": (
        lambda s: pcn.GMRF("x", pcn.Vecchia(2 * s * pcn.Matern(2, 1.5, [s, 1.0]), SITES, 20)),
        lambda s: by_covariance(0, 2 * s * matern(SITES / [s, 1])),
    ),
    "Vecchia": (
        lambda s: pcn.GMRF("x", pcn.Vecchia(pcn.Matern(2, 1.5, s), SITES, 3)),
        lambda s: by_precision(0, vecchia(matern(SITES / s), SITES, 3)),
    ),
}
FIXED, NOISE = 0.6, 0.5


def model_of(name, is_random):
    """All values but every fifth are observed."""
    declare, law = PRIORS[name]
    size = len(law(FIXED).basis)
    seen = np.flatnonzero(np.arange(size) % 5 < 4)
    y = np.random.default_rng(size).normal(0.3, 0.8, seen.size)
    with pm.Model() as model:
        x = declare(pm.Beta("s", 6, 4) if is_random else pt.constant(np.float64(FIXED)))
        pm.Normal("y", x.ravel()[seen], NOISE, observed=y)
    return model, seen, y


def case_of(name, is_random):
    model, seen, y = model_of(name, is_random)
    grid = np.linspace(0.005, 0.995, 199) if is_random else np.array([FIXED])
    means, covariances, log_weights = [], [], 5 * np.log(grid) + 3 * np.log1p(-grid)
    for index, s in enumerate(grid):
        mean, basis, precision, log_constant = PRIORS[name][1](s)
        mean, design = np.broadcast_to(mean, len(basis)), basis[seen] / NOISE
        residuals = (y - mean[seen]) / NOISE
        inverse, pull = np.linalg.inv(precision + design.T @ design), design.T @ residuals
        squares = residuals @ residuals - pull @ inverse @ pull
        log_weights[index] += log_constant + (np.linalg.slogdet(inverse)[1] - squares) / 2
        means.append(mean + basis @ inverse @ pull)
        covariances.append(basis @ inverse @ basis.T)
    mean, between = weighted_moments(np.array(means), log_weights, jointly=True)
    within = np.average(covariances, axis=0, weights=np.exp(log_weights - log_weights.max()))
    truth = {"s": weighted_moments(grid[:, None], log_weights)} if is_random else {}
    return Case(model, truth | {"x": (mean, between + within)})

"""Forecasts and predictions are affine in the field and the noise, so their laws are read off."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg

import pymc_pcn as pcn
from pymc_pcn.symbolic.values import interpret
from tests.reading import gaussian_laws as laws
from tests.reading.gaussian_laws import SITES, TIMES, W, differences, gaps, scaled

close = np.testing.assert_allclose
NEW = np.array([9, -2, 3, 2.2, 12.5, 9, 2.6])
NEW_SITES = np.vstack([np.random.default_rng(1).random((4, 2)), SITES[3]])
MESH = pcn.Mesh.around(SITES, max_edge=0.5)


def law_of(declare, **keywords):
    """The new values' slopes on the field, and their covariance given it."""
    with pm.Model() as model:
        new = pcn.conditional("new", declare(), **keywords)
    function, shapes = (
        interpret(model.free_RVs, new),
        [rv.shape.eval(mode="FAST_COMPILE") for rv in model.free_RVs],
    )
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    columns = [
        function(*map(np.reshape, np.split(unit, ends[:-1]), shapes)).ravel()
        for unit in np.eye(ends[-1])
    ]
    slopes, root = np.split(np.transpose(columns), [ends[0]], axis=1)
    return slopes, root @ root.T


def kriging(covariance, is_new):
    old = ~is_new
    slopes = np.linalg.solve(covariance[np.ix_(old, old)], covariance[np.ix_(old, is_new)]).T
    return slopes, covariance[np.ix_(is_new, is_new)] - slopes @ covariance[np.ix_(old, is_new)]


def assert_law(found, expected):
    for own, other in zip(found, expected, strict=True):
        close(own, other, atol=1e-7)


def test_an_autoregression():
    every = np.r_[TIMES, NEW]
    expected = kriging(4 * 0.7 ** gaps(every), np.arange(14) >= 7)
    assert_law(law_of(lambda: pcn.GMRF("x", pcn.AR1(TIMES, 0.7, 2.0)), times=NEW), expected)
    expected = kriging((-0.6) ** gaps([0, 1, 2, 6, 3]), np.arange(5) >= 3)
    assert_law(law_of(lambda: pcn.GMRF("x", pcn.AR1(3, -0.6)), times=[6, 3]), expected)
    with pytest.raises(ValueError, match="negative `rho`"):
        law_of(lambda: pcn.GMRF("x", pcn.AR1(3, -0.6)), times=[3.5])


@pytest.mark.parametrize("order", [1, 2])
def test_a_walk_goes_on_with_the_fitted_size_of_step(order):
    step = 4 * differences(6, order)[0, 0] / scaled(differences(6, order))[0, 0]
    sums = np.linalg.matrix_power(np.tri(12), order)
    slopes, covariance = kriging(step * sums @ sums.T, np.arange(12) >= 6)
    expected = slopes[[5, 1]], covariance[np.ix_([5, 1], [5, 1])]
    for times, new in ((6, [11, 7]), (1990 + 0.1 * np.arange(6), [1991.1, 1990.7])):
        declare = lambda: pcn.GMRF("x", pcn.RandomWalk(times, order, 2.0))  # noqa: B023, E731
        assert_law(law_of(declare, times=new), expected)


def test_an_uneven_walk_is_a_brownian_motion():
    every = 3 + np.r_[TIMES, NEW]
    steps = np.diff(np.eye(7), axis=0)
    structure = steps.T / np.diff(TIMES) @ steps
    brownian = (1e6 + np.minimum.outer(every, every)) * structure[0, 0] / scaled(structure)[0, 0]
    found = law_of(lambda: pcn.GMRF("x", pcn.RandomWalk(TIMES, 1, 1.0)), times=NEW)
    for own, other in zip(found, kriging(brownian, np.arange(14) >= 7), strict=True):
        close(own, other, atol=1e-4)


def test_a_cycle_repeats():
    found = law_of(lambda: pcn.GMRF("x", pcn.RandomWalk(5, 2, 1.0, cyclic=True)), times=[7, -1])
    assert_law(found, (np.eye(5)[[2, 4]], np.zeros((2, 2))))


@pytest.mark.parametrize("is_time_first", [True, False])
def test_a_product_with_a_constrained_map(is_time_first):
    def product(time, space, kron):
        return kron(time, space) if is_time_first else kron(space, time)

    slopes, covariance = kriging(0.5 ** gaps([0, 1, 2, 4, 3]), np.arange(5) >= 3)
    space = 9 * np.linalg.pinv(scaled(laws.laplacian(W)))
    precision = product(pcn.AR1(3, 0.5), pcn.Besag(W, 3.0), lambda a, b: a.kron(b))
    expected = product(slopes, np.eye(7), np.kron), product(covariance, space, np.kron)
    assert_law(law_of(lambda: pcn.GMRF("x", precision), times=[4, 3]), expected)


def test_a_new_year_on_a_mesh():
    spde, projector = pcn.SPDE(MESH, ls=1.0), MESH.projector(NEW_SITES).toarray()
    with pm.Model():
        logp = pm.logp(field := pcn.GMRF("x", spde), value := field.type())
    gradient = interpret([value], pm.pytensorf.gradient(logp, [value]))
    space = np.linalg.inv([-gradient(unit) for unit in np.eye(len(MESH.nodes))])
    found = law_of(lambda: pcn.GMRF("x", pcn.IID(2, 3.0).kron(spde)), Xnew=NEW_SITES, times=[1, 5])
    spread = np.kron([[0, 0], [0, 9]], projector @ space @ projector.T)
    assert_law(found, (np.kron([[0, 1], [0, 0]], projector), spread))


def vecchia(count=30):
    return pcn.Vecchia(pcn.Matern(2, 1.5, 0.4), SITES, count)


def test_vecchia_with_all_neighbours_is_kriging():
    slopes, covariance = kriging(laws.matern(np.r_[SITES, NEW_SITES] / 0.4), np.arange(17) >= 12)
    assert_law(law_of(lambda: pcn.GMRF("x", vecchia()), Xnew=NEW_SITES), (slopes, covariance))
    apart = slopes, np.diag(covariance.diagonal())
    assert_law(law_of(lambda: pcn.GMRF("x", vecchia()), Xnew=NEW_SITES, joint=False), apart)
    for joint in (True, False):
        few = law_of(lambda: pcn.GMRF("x", vecchia(6)), Xnew=NEW_SITES, joint=joint)
        close(few[1].diagonal(), covariance.diagonal(), rtol=0.15, atol=1e-9)


def test_vecchia_at_new_places_and_times():
    whole = np.kron(0.5 ** gaps([0, 1, 1, 3]), laws.matern(np.r_[SITES, NEW_SITES] / 0.4))
    is_new = np.outer(np.arange(4) >= 2, np.arange(17) >= 12).ravel()
    kept = is_new | np.outer(np.arange(4) < 2, np.arange(17) < 12).ravel()
    declare = lambda: pcn.GMRF("x", pcn.AR1(2, 0.5).kron(vecchia()))  # noqa: E731
    expected = kriging(whole[np.ix_(kept, kept)], is_new[kept])
    assert_law(law_of(declare, Xnew=NEW_SITES, times=[1, 3]), expected)


def test_a_dense_basis_point_by_point():
    def declare():
        pcn.KLPrior("x", pcn.DenseBasis(pcn.Matern(2, 1.5, 0.4), SITES))
        return pm.modelcontext(None)["x"]

    slopes, covariance = law_of(declare, Xnew=NEW_SITES)
    apart = slopes, np.diag(covariance.diagonal())
    assert_law(law_of(declare, Xnew=NEW_SITES, joint=False), apart)


def test_a_mesh_basis_is_interpolated():
    basis = pcn.MeshBasis(MESH, nu=1, ls=1.0, rank=5)
    slopes, _ = law_of(lambda: pcn.KLPrior("x", basis), Xnew=NEW_SITES)
    close(slopes, MESH.projector(NEW_SITES) @ basis.apply(np.eye(5)).T)


def test_means_and_labels():
    table = pd.DataFrame(NEW_SITES, list("edcba"))
    with pm.Model(
        coords={
            "site": list("abcde"),
            "year": [2001, 2002],
            "node": range(len(MESH.nodes)),
            "later": [5],
        }
    ):
        precision = pcn.AR1(2, 0.5).kron(pcn.SPDE(MESH, ls=1.0, variance=1e-20))
        level = pcn.GMRF("level", precision, mean=MESH.nodes[:, 0], dims=("year", "node"))
        trend = pcn.GMRF("trend", precision, mean=np.array([[1.0], [2.0]]))
        new = pcn.conditional("new", level, table, times=[5], dims=("later", "site"))
        close(pm.draw(new, mode="FAST_COMPILE"), [NEW_SITES[::-1, 0]], atol=1e-6)
        given = pcn.conditional("given", trend, times=[5], mean=7.0)
        close(pm.draw(given, mode="FAST_COMPILE"), 7, atol=1e-6)
        with pytest.raises(ValueError, match="varies along the axis"):
            pcn.conditional("bad", trend, times=[5])
        with pytest.raises(ValueError, match="looks like the labels"):
            pcn.conditional("bad", level, times=[2003])
        with pytest.raises(TypeError, match="no axis in time"):
            pcn.conditional("bad", pcn.GMRF("map", pcn.Besag(W, 1.0)), times=[1])
        with pytest.raises(TypeError, match="Say where"):
            pcn.conditional("bad", level)


def test_times_follow_the_coordinates():
    order = [2, 0, 1]

    def declare():
        pm.modelcontext(None).add_coord("year", np.array([2001, 2002, 2005])[order])
        return pcn.GMRF("x", pcn.AR1([2001, 2002, 2005], 0.5), dims="year")

    expected = kriging(0.5 ** gaps([5, 1, 2, 3, 7]), np.arange(5) >= 3)
    assert_law(law_of(declare, times=[2003, 2007]), expected)


@pytest.mark.costly
def test_a_fine_mesh_gives_the_materns_covariance_and_kriging():
    mesh, points = pcn.Mesh.around(SITES, max_edge=0.025, margin=1.2), np.r_[SITES, NEW_SITES[:4]]
    with pm.Model():
        field = pcn.GMRF("x", pcn.SPDE(mesh, ls=0.3, variance=2.0))
    scale, weights = (x.eval(mode="FAST_COMPILE") for x in field.owner.inputs[3:])
    stage = field.owner.op.lattice.pencil.stage(weights, (len(mesh.nodes),))
    root = scale * stage.adjoint(mesh.projector(points).toarray())
    dense, noise = (
        2 * pcn.Matern(2, 1.0, 0.3)(points).eval(),
        linalg.block_diag(0.1 * np.eye(12), np.zeros((4, 4))),
    )
    close(root @ root.T, dense, atol=0.05 * 2)
    found, expected = (kriging(x + noise, np.arange(16) >= 12) for x in (root @ root.T, dense))
    close(found[0], expected[0], atol=0.05)
    close(found[1].diagonal() ** 0.5, expected[1].diagonal() ** 0.5, rtol=0.05)

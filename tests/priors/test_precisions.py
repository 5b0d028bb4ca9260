"""Precisions that are singular, too large, or too rough for their mesh."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
import skfem
from scipy import sparse
from skfem.models import laplace, mass

import pymc_pcn as pcn
from pymc_pcn.inputs import checks
from pymc_pcn.markov import family
from pymc_pcn.priors.precisions import parts_of
from pymc_pcn.symbolic.values import interpret

eye = sparse.eye_array


def walk(n, order, is_proper=False, scale=1.0):
    differences = eye(n + order * is_proper, format="csr")
    for _ in range(order):
        differences = differences[1:] - differences[:-1]
    return scale * differences[:, -n:].T @ differences[:, -n:]


def in_units(matrix, decades):
    units = sparse.diags_array(np.logspace(-decades, decades, matrix.shape[0]))
    return units @ matrix @ units


def weighted_laplacian(n):
    links = sparse.diags_array(np.random.default_rng(0).lognormal(0, 3, n - 1), offsets=1)
    return sparse.csgraph.laplacian(links + links.T)


SINGULAR = {
    "second differences": lambda w: walk(1000, 2, scale=0.3),
    "Laplacian": lambda w: weighted_laplacian(5000),
    "complete graph": lambda w: sparse.csgraph.laplacian(np.full((300, 300), 0.1)),
    "lone weight": lambda w: [(w, walk(1000, 2, scale=0.3))],
    "shared": lambda w: [(w, walk(50, 1)), (w**2, 0.3 * walk(50, 2))],
    "shared, negative": lambda w: [(-w, -walk(50, 1)), (1, walk(50, 2))],
    "shared, indefinite": lambda w: [
        (9 * w, walk(50, 1)),
        (w / 9, walk(50, 2) - 2.9 * walk(50, 1)),
    ],
    "empty row": lambda w: [(w, np.diag([1, 0, 0])), (1, np.diag([0, 1, 0]))],
    "kron": lambda w: pcn.RandomWalk(3, 1, 1).kron(walk(1000, 2, scale=0.3)),
    "kron, random": lambda w: pcn.SPDE(walk(5, 1), eye(5), dim=1, ls=w).kron(walk(9, 1)),
}
DEFINITE = {
    "long walk": lambda w: 0.3 * walk(10**5, 1, is_proper=True),
    "long walk of integers": lambda w: [(w, walk(20_000, 2, is_proper=True))],
    "ridge": lambda w: walk(1000, 2) + 1e-8 * eye(1000),
    "units": lambda w: in_units(walk(1000, 2) + 1e-8 * eye(1000), 20),
    "small ridge": lambda w: [(1, walk(50, 2)), (w, 1e-30 * eye(50))],
    "CAR": lambda w: [(1, 2 * eye(50)), (w / 9, walk(50, 1) - 2 * eye(50))],
    "blocks": lambda w: [(w, np.diag([1, 0])), (1, np.diag([0, 1]))],
    "intrinsic": lambda w: pcn.RandomWalk(20_000, 2, 1, cyclic=True),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_precision_is_refused(name):
    with pm.Model(), pytest.raises(ValueError, match=r"not positive definite.*singular"):
        pcn.GMRF("x", SINGULAR[name](pm.HalfNormal("w")))


@pytest.mark.parametrize(("n", "order"), [(10_000, 1), (1000, 2), (300, 3)])
def test_a_singular_precision_is_refused_however_it_rounds(n, order):
    for decades, scale in enumerate(np.logspace(-9, 9, 12)):
        with pm.Model(), pytest.raises(ValueError, match="not positive definite"):
            pcn.GMRF("x", in_units(walk(n, order, scale=scale), decades))


@pytest.mark.parametrize("name", DEFINITE)
def test_an_ill_conditioned_precision_is_accepted(name):
    with pm.Model() as model:
        assert pcn.GMRF("x", DEFINITE[name](pm.HalfNormal("w"))) in model.free_RVs


@pytest.mark.slow
def test_a_proper_walk_of_a_million_steps_is_accepted():
    with pm.Model() as model:
        assert pcn.GMRF("x", 0.3 * walk(10**6, 1, is_proper=True)) in model.free_RVs


@pytest.mark.parametrize(
    "make",
    [
        lambda: pcn.RandomWalk(100, 1, 1).kron(pcn.RandomWalk(100, 1, 1)),
        lambda: pcn.RandomWalk(3, 1, 1).kron(np.ones((90, 90)) + np.eye(90)),
        lambda: pcn.RandomWalk(40, 2, 1).kron(eye(50)),  # only with the null space's matrices
        lambda: pcn.RandomWalk(10_000, 1, 1),
    ],
)
def test_matrices_too_large_for_memory_are_not_built(make, monkeypatch):
    monkeypatch.setattr(family, "memory_limit", lambda: 2**20)
    with pytest.raises(MemoryError, match="nodes is too large: building"):
        make()


def test_the_memory_limit_follows_ulimit(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("resource"), "getrlimit", lambda _: (2**20, 2**30))
    assert checks.memory_limit() == 2**20


def regular(dim, ticks):
    if dim == 1:
        basis = skfem.Basis(skfem.MeshLine(ticks), skfem.ElementLineP1())
    else:
        mesh = (skfem.MeshTri, skfem.MeshTet)[dim - 2].init_tensor(*[ticks] * dim)
        basis = skfem.Basis(mesh, mesh.elem())
    return laplace.assemble(basis), mass.assemble(basis)


@pytest.mark.filterwarnings("error:.*short for this mesh")
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_short_range_warns_where_the_variance_collapses(dim):
    matrices = regular(dim, 0.1 * np.r_[-8, 0:11, 18])

    def variance(ls):
        lattice, parameters = parts_of(pcn.SPDE(*matrices, dim=dim, ls=ls))
        scale, weights = interpret([], parameters)()
        n = lattice.pencil.size
        root = lattice.pencil.stage(weights, (n,)).adjoint(np.eye(1, n, n // 2)[0])
        return scale**2 * np.sum(root**2)

    assert variance(0.11) == pytest.approx(1, abs=0.15)
    with pytest.warns(UserWarning, match=r"2 \* ls = 0.05, is short.*about 0.1 long"):
        assert variance(0.025) < 0.55


def test_a_mesh_basis_warns_too():
    with pytest.warns(UserWarning, match="short for this mesh"):
        pcn.MeshBasis(*regular(1, np.arange(20.0)), dim=1, nu=1.5, ls=0.01)


def test_ranges_in_edges():
    from pymc_pcn.reading.resolution import ranges_in_edges

    line, square = regular(1, np.arange(5) / 2), regular(2, np.arange(7) / 4)
    with pm.Model() as model:
        a, b = pm.HalfNormal("a"), pm.HalfNormal("b")
        first, second = pcn.SPDE(*line, dim=1, ls=a), pcn.SPDE(*square, dim=2, ls=b, variance=a)
        pcn.GMRF("x", first)
        pcn.GMRF("y", first.kron([(-b, -eye(2)), (0 * a, walk(2, 1))]).kron(second))
        pcn.GMRF("z", pcn.RandomWalk(4, 1, a))
    for copy in (model, cloudpickle.loads(cloudpickle.dumps(model)), pm.do(model, {"z": [0] * 4})):
        found = interpret([copy["a"], copy["b"]], ranges_in_edges(copy))(3.0, 5.0)
        np.testing.assert_allclose(sorted(found), [12, 12, 40], rtol=1e-6)
    for name in "xyz":  # as in an older pickle
        vars(model[name].owner.op.lattice).pop("factors", None)
        del model[name].owner.op.lattice.meshes
    assert ranges_in_edges(model) == []

import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import skfem
from skfem.models import laplace, mass

import pymc_pcn as pcn

RNG = np.random.default_rng(0)
CLUSTERS = RNG.random((12, 1, 2)) + RNG.normal(size=(12, 40, 2)) * RNG.random((12, 1, 1)) ** 4 / 9
CLUSTERS = CLUSTERS.reshape(-1, 2)
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
HOLE = 0.4 + 0.2 * SQUARE
CLOUDS = {
    "clusters": CLUSTERS,
    "metres": [5e5, 6e6] + 1e4 * CLUSTERS,
    "degrees": [-3.2, 55.9] + 1e-3 * CLUSTERS,
    "repeats": np.repeat(CLUSTERS[::20], 5, axis=0),
    "a transect": np.outer(RNG.random(50), [1, 2]),
    "a grid": np.stack(np.meshgrid(*[np.arange(12.0)] * 2), axis=-1).reshape(-1, 2),
}


def angles(mesh):
    corners = mesh.nodes[mesh.triangles] @ [1, 1j]
    sides = np.roll(corners, 1, axis=1) - corners
    return np.degrees(abs(np.angle(-sides / np.roll(sides, -1, axis=1)))), abs(sides)


@pytest.mark.parametrize("cutoff", [None, 0])
@pytest.mark.parametrize("name", CLOUDS)
def test_triangles_are_well_shaped_and_small_among_the_data(name, cutoff):
    points = CLOUDS[name]
    edge = np.ptp(points, axis=0).max() / 12
    mesh = pcn.Mesh.around(points, max_edge=edge, cutoff=cutoff)
    degrees, lengths = angles(mesh)
    assert degrees.min() > 20
    inside = RNG.dirichlet(np.full(len(points), 0.01), 300) @ points
    cells = mesh._simplices.containing(np.vstack([points, inside]))
    assert cells.min() >= 0 and lengths[cells].max() <= edge * (1 + 1e-6) < lengths.max()
    np.testing.assert_allclose(mesh.projector(points) @ mesh.nodes, points, atol=1e-6 * edge)
    nearest = np.linalg.norm(points[:, None] - mesh.nodes, axis=2).min(axis=1)
    assert nearest.max() <= (edge / 2 if cutoff is None else edge / 1000)


def test_one_point_has_a_mesh():
    for point in ([[3.0, 4.0]], [3.0]):
        assert pcn.Mesh.around(point, max_edge=1).projector(point).sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "boundary",
    [
        [SQUARE, HOLE],
        shapely.Polygon(SQUARE, [HOLE]),
        geopandas.GeoSeries([shapely.Polygon(SQUARE, [HOLE])]),
    ],
)
def test_a_boundary_is_followed_exactly(boundary):
    mesh = pcn.Mesh.around([[0.1, 0.1], [1, 1]], max_edge=0.1, boundary=boundary)
    degrees, lengths = angles(mesh)
    assert degrees.min() > 20 and lengths.max() <= 0.1 + 1e-9
    assert mesh.weights().sum() == pytest.approx(0.96)
    wider = pcn.Mesh.around([[0.1, 0.1]], max_edge=0.1, boundary=boundary, margin=0.5)
    assert wider.weights(boundary).sum() == pytest.approx(0.96) and wider.weights().sum() > 3
    for own in (mesh, wider):
        with pytest.raises(ValueError, match="outside the mesh in row 0"):
            own.projector([[0.5, 0.5]])


@pytest.mark.parametrize("seed", range(8))
def test_a_jagged_coast_keeps_its_area(seed):
    rng = np.random.default_rng(seed)
    turns = (np.arange(40) + rng.random(40)) * (2 * np.pi / 40)
    coast = rng.uniform(0.2, 1, (40, 1)) * np.c_[np.cos(turns), np.sin(turns)]
    mesh = pcn.Mesh.around([[0, 0]], max_edge=0.15, boundary=coast)
    assert mesh.weights().sum() == pytest.approx(shapely.Polygon(coast).area)
    assert np.mean(angles(mesh)[0].min(axis=1) < 20) < 0.15


def test_the_matrices_are_those_of_linear_elements():
    mesh = pcn.Mesh.around(CLUSTERS, max_edge=0.2)
    line = pcn.Mesh(np.array([0.0, 0.3, 0.4, 1.0]))
    bases = (
        skfem.Basis(
            skfem.MeshTri(mesh.nodes.T.copy(), mesh.triangles.T.copy()), skfem.ElementTriP1()
        ),
        skfem.Basis(skfem.MeshLine(line.nodes[:, 0]), skfem.ElementLineP1()),
    )
    for own, basis in zip((mesh, line), bases, strict=True):
        assert abs(own.stiffness - laplace.assemble(basis)).max() < 1e-10
        assert abs(own.mass - mass.assemble(basis)).max() < 1e-12


def test_weights_integrate_a_linear_function_exactly():
    mesh = pcn.Mesh.around(SQUARE, max_edge=0.3)
    values = 1 + mesh.nodes @ [2, 3]
    assert mesh.weights(SQUARE[:3]) @ values == pytest.approx((1 + 4 / 3 + 1) / 2)
    line = pcn.Mesh(RNG.permutation(11) / 10)
    assert line.weights((0.25, 0.77)) @ line.nodes[:, 0] == pytest.approx((0.77**2 - 0.25**2) / 2)
    with pytest.raises(ValueError, match="covers only"):
        mesh.weights(10 * SQUARE)


def test_a_line():
    points = np.r_[0, 0.01, 0.01, 3.3, 10]
    nodes = pcn.Mesh.around(points, max_edge=1, margin=6).nodes[:, 0]
    assert (nodes[0], nodes[-1]) == pytest.approx((-6, 16))
    gaps = np.diff(nodes[(nodes > -1e-9) & (nodes < 10 + 1e-9)])
    assert 0.5 < gaps.min() <= gaps.max() <= 1 and gaps.sum() == pytest.approx(10)


def test_frames_are_read_by_their_columns():
    table = pd.DataFrame(CLUSTERS, columns=["east", "north"])
    mesh = pickle.loads(pickle.dumps(pcn.Mesh.around(table, max_edge=0.2)))
    others = (
        table.assign(y=1)[["y", "north", "east"]],
        geopandas.GeoSeries(shapely.points(CLUSTERS)),
    )
    for other in others:
        assert (mesh.projector(other) != mesh.projector(CLUSTERS)).nnz == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pcn.Mesh.around([[0, 0], [1, np.nan]], max_edge=1), r"NaN.*\(1, 1\)"),
        (lambda: pcn.Mesh.around(1e5 * SQUARE, max_edge=0.1), "would make about .* such as"),
        (lambda: pcn.Mesh.around([0, 1e9], max_edge=1), "would make about"),
        (lambda: pcn.Mesh.around(np.eye(3), max_edge=1), "3 column"),
        (lambda: pcn.Mesh.around(SQUARE, max_edge=0), "`max_edge` must be one positive"),
        (lambda: pcn.Mesh.around(SQUARE, max_edge=1, margin=-1), "`margin`"),
        (lambda: pcn.Mesh.around(2 * SQUARE, max_edge=1, boundary=SQUARE), "rows 1, 2, 3"),
        (lambda: pcn.Mesh.around(SQUARE, max_edge=1, boundary=SQUARE[[0, 2, 1, 3]]), "crosses"),
        (lambda: pcn.Mesh.around(SQUARE, max_edge=1, boundary=SQUARE[:2]), "must be a polygon"),
        (lambda: pcn.Mesh(SQUARE), "Mesh.around"),
        (lambda: pcn.Mesh(SQUARE, [[1, 2, 4]]), "from 0 to 3"),
        (lambda: pcn.Mesh(SQUARE, [[1, 2, 3]]), "No triangle uses row 0"),
        (lambda: pcn.Mesh([0, 1, 1]), "coincide"),
        (lambda: pcn.Mesh([0, 1]).projector([0.5, 1.1]), "outside the mesh in row 1"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()

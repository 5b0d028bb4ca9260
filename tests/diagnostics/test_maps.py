import geopandas
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
import xarray as xr

import pymc_pcn as pcn

matplotlib.use("Agg")

RNG = np.random.default_rng(0)
MESH = pcn.Mesh.around(RNG.random((9, 2)), max_edge=0.5)
CELLS = np.argwhere(np.tri(4))
VALUES = {
    "area": (("chain", "draw", "name"), RNG.normal(size=(2, 50, 3))),
    "u": (("chain", "draw", "year", "node"), RNG.normal(size=(2, 50, 5, len(MESH.nodes)))),
    "cell": (("chain", "draw", "place"), RNG.normal(size=(2, 50, len(CELLS)))),
}
POSTERIOR = xr.Dataset(VALUES, {"name": list("abc"), "year": 2000 + np.arange(5)})
RESULT = xr.DataTree.from_dict({"posterior": POSTERIOR})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_polygons_are_matched_by_label():
    areas = geopandas.GeoSeries([shapely.box(x, 0, x + 1, 1) for x in range(3)], list("cab"))
    (ax,) = pcn.plot_field(RESULT, "area", polygons=areas, transform=np.exp, exceeds=1.5)
    [drawn] = ax.collections
    assert [path.vertices[:, 0].min() for path in drawn.get_paths()] == [1, 2, 0]
    expected = (np.exp(POSTERIOR["area"]) > 1.5).mean(("chain", "draw"))
    np.testing.assert_allclose(drawn.get_array(), expected)
    assert ax.get_title() == "P(exp(area) > 1.5)" and drawn.get_clim() == (0, 1)
    with pytest.raises(ValueError, match="2 `polygons`"):
        pcn.plot_field(RESULT, "area", polygons=areas[:2])


def test_each_time_has_a_panel_on_one_scale():
    axes, expected = (
        pcn.plot_field(RESULT, "u", mesh=MESH, show="sd"),
        POSTERIOR["u"].std(("chain", "draw")),
    )
    assert [ax.get_title() for ax in axes] == [str(2000 + k) for k in range(5)]
    for ax, values in zip(axes, expected, strict=True):
        np.testing.assert_allclose(ax.collections[0].get_array(), values)
        assert ax.collections[0].get_clim() == pytest.approx(
            (float(expected.min()), float(expected.max()))
        )
    assert len(pcn.plot_field(RESULT, "u", mesh=MESH, coords={"year": 2001})) == 2
    with pytest.raises(ValueError, match="one thing"):
        pcn.plot_field(RESULT, "u", mesh=MESH, show=["mean", "sd"])


def test_points_of_a_grid_are_drawn_as_cells():
    (ax,) = pcn.plot_field(RESULT, "cell", points=2.5 * CELLS, show="mean")
    image = ax.collections[0].get_array()
    assert image.count() == len(CELLS)
    np.testing.assert_allclose(
        image[CELLS[:, 1], CELLS[:, 0]], POSTERIOR["cell"].mean(("chain", "draw"))
    )


def test_a_mesh_draws_itself():
    assert MESH.plot().lines and pcn.Mesh([0, 1, 3]).plot().get_title() == "3 nodes"

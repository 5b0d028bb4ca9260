import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from matplotlib.tri import Triangulation
from scipy import stats

import pymc_pcn as pcn
from tests.runs.support import zarr_trace

matplotlib.use("Agg")

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 1, 24)
PLANE = RNG.uniform(0, 1, (24, 2))
BASIS = pcn.DenseBasis(pm.gp.cov.Matern52(1, ls=0.3), X)
NOISE = 0.2
QUICK = {"compile_kwargs": {"mode": "FAST_COMPILE"}}  # compiling would outlast these runs
SAMPLE = {"chains": 2, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"x": X, "east": [0, 1, 2, 3], "north": np.linspace(5, 7, 6)}) as model:
        f = pcn.KLPrior("f", BASIS, dims="x")
        pm.Deterministic("grid", f.reshape((4, 6)), dims=("east", "north"))
        pm.Deterministic("cube", f.reshape((2, 3, 4)))
        pm.Normal("y", f, NOISE, observed=np.sin(6 * X))
    return model


@pytest.fixture(scope="module")
def idata(model):
    with model:
        step = pcn.PCN_MV(**QUICK)
        return pm.sample(
            400, tune=150, step=step, cores=2, discard_tuned_samples=False, **SAMPLE, **QUICK
        )


def compound(with_nuts):
    with pm.Model():
        f, g = pcn.KLPrior("f", BASIS), pcn.KLPrior("g", BASIS)
        noise = pm.HalfNormal("noise")
        pm.Normal("y", f + g, 1 + noise, observed=np.sin(6 * X))
        other = (
            pm.NUTS([noise], max_treedepth=2, **QUICK)
            if with_nuts
            else pm.Metropolis(noise, **QUICK)
        )
        steps = [pcn.PCN([f], substeps=1, **QUICK), other, pcn.PCN([g], substeps=1, **QUICK)]
        return pm.sample(
            100, tune=30, step=steps, cores=1, discard_tuned_samples=False, **SAMPLE, **QUICK
        )


def draws_of(idata, name):
    values = idata.posterior[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def test_a_line_shows_the_sorted_mean_and_band(idata):
    _, given = plt.subplots()
    assert pcn.plot_field(idata, prob=0.5, transform=np.exp, ax=given) is given
    draws, order = np.exp(draws_of(idata, "f")), np.argsort(X)
    np.testing.assert_allclose(given.lines[0].get_xydata(), np.c_[X, draws.mean(axis=0)][order])
    band = given.collections[0].get_paths()[0].vertices
    edges = np.unique(band[band[:, 0] == X[5], 1])
    np.testing.assert_allclose(edges, np.quantile(draws[:, 5], [0.25, 0.75]))
    assert (given.get_xlabel(), given.get_ylabel()) == ("x", "exp(f)")


def test_a_grid_has_its_first_axis_horizontal(idata):
    mean, sd = pcn.plot_field(idata, "grid")
    np.testing.assert_allclose(mean.collections[0].get_array(), draws_of(idata, "grid").mean(0))
    np.testing.assert_allclose(sd.collections[0].get_array(), draws_of(idata, "grid").std(0))
    assert mean.get_xlabel() == "east" and mean.get_xlim() == pytest.approx((-0.5, 3.5))
    basis = pcn.CirculantBasis(pm.gp.cov.Matern12(2, ls=0.2), (4, 6), bounds=[(0, 6), (0, 5)])
    mean, _ = pcn.plot_field(idata, "grid", points=basis.points)
    assert mean.get_xlim() == pytest.approx((-1, 7))


def test_a_slice_of_one_chain(idata):
    mean, _ = pcn.plot_field(idata, "cube", coords={"cube_dim_0": 1, "chain": 0})
    expected = idata.posterior["cube"][0, :, 1].mean("draw")
    np.testing.assert_allclose(mean.collections[0].get_array(), expected)


@pytest.mark.parametrize("triangles", [None, Triangulation(*PLANE.T).triangles[:10]])
def test_points_and_meshes(idata, triangles):
    mean, sd = pcn.plot_field(idata, points=PLANE, triangles=triangles)
    mean.figure.canvas.draw()
    np.testing.assert_allclose(sd.collections[0].get_array(), draws_of(idata, "f").std(axis=0))
    if triangles is None:
        np.testing.assert_allclose(mean.collections[0].get_offsets(), PLANE)
    else:
        assert len(mean.collections[0].get_paths()) == 10


def test_a_field_of_which_only_moments_were_kept(model, tmp_path):
    with model:
        step = pcn.PCN(substeps=1, **QUICK)
        keywords = {"var_names": ["f_coeffs"], "moments": ["f"], "checkpoint": tmp_path / "run"}
        lean = pcn.sample(30, tune=30, step=step, cores=1, **keywords, **SAMPLE)
    expected = BASIS.apply(draws_of(lean, "f_coeffs")).mean(axis=0)[np.argsort(X)]
    np.testing.assert_allclose(pcn.plot_field(lean).lines[0].get_ydata(), expected)
    with pytest.raises(ValueError, match="compute_deterministics"):
        pcn.plot_field(lean, transform=np.exp)


def test_modes_marks_those_that_the_exact_posterior_narrows(idata):
    ax = pcn.plot_modes(idata)
    groups = {bars.get_label(): bars.lines[0].get_xdata() for bars in ax.containers}
    assert set(groups) == {"informed", "like the prior"}
    variances = 1 / (1 + BASIS.eigenvalues / NOISE**2)
    assert set(np.flatnonzero(variances < 0.5) + 1) <= set(groups["informed"])
    assert set(np.flatnonzero(variances > 0.9) + 1) <= set(groups["like the prior"])
    assert ax.get_title() == f"The data inform {len(groups['informed'])} of 24 modes"
    assert "3 of the first 3" in pcn.plot_modes(idata, "f_coeffs", max_modes=3).get_title()


def test_modes_that_have_not_mixed_are_not_called_informed(idata):
    title = pcn.plot_modes(idata.isel(draw=slice(5))).get_title()
    assert title == "The data inform 0 of 24 modes; 24 have not mixed"


def result_of(**draws):
    dims = {name: ["chain", "draw", f"{name}_dim_0"][: draws[name].ndim] for name in draws}
    posterior = xr.Dataset({name: (dims[name], draws[name]) for name in draws})
    return xr.DataTree.from_dict({"posterior": posterior})


def three_informed():
    """Whitened draws of twelve modes."""
    scores = np.random.default_rng(0).normal(size=(2, 200, 12))
    scores[..., :3] = 1 + 0.2 * scores[..., :3]
    return scores


def assert_shows(ax, scores):
    assert ax.get_title() == "The data inform 3 of 12 modes"
    [informed] = [bars for bars in ax.containers if bars.get_label() == "informed"]
    np.testing.assert_allclose(
        np.array(informed.lines[0].get_ydata(), float), scores[..., :3].mean((0, 1))
    )


def hsgp(parametrization, is_random=False):
    with pm.Model() as model:
        ell = pm.LogNormal("ell", -1, 0.3) if is_random else 0.4
        cov = pm.gp.cov.ExpQuad(1, ls=ell)
        pm.gp.HSGP([12], L=[1.0], cov_func=cov, parametrization=parametrization).prior(
            "f", X[:, None]
        )
    return model


@pytest.mark.parametrize("is_random", [False, True])
def test_modes_of_a_centred_hsgp_are_those_of_its_twin(is_random):
    scores = three_informed()
    ell = np.random.default_rng(1).lognormal(-1, 0.3, (2, 200, 1)) if is_random else 0.4
    frequencies = np.pi * np.arange(1, 13) / 2
    sd = np.sqrt(np.sqrt(2 * np.pi) * ell * np.exp(-((ell * frequencies) ** 2) / 2))
    result = result_of(f_hsgp_coeffs=scores * sd, **({"ell": ell[..., 0]} if is_random else {}))
    with hsgp("centered", is_random) as model:
        assert_shows(pcn.plot_modes(result), scores)
    assert "3 of the first 5" in pcn.plot_modes(result, model=model, max_modes=5).get_title()
    with pytest.raises(ValueError, match=r"centred HSGP.*`model=`"):
        pcn.plot_modes(result)
    if is_random:
        with pytest.raises(ValueError, match=r"depends on \['ell'\]"):
            pcn.plot_modes(result_of(f_hsgp_coeffs=scores * sd), model=model)


def test_modes_of_a_non_centred_hsgp_need_no_model():
    scores = three_informed()
    result = result_of(f_hsgp_coeffs=scores)
    assert_shows(pcn.plot_modes(result), scores)
    assert_shows(pcn.plot_modes(result, model=hsgp("noncentered")), scores)
    with pm.Model():  # of something else
        assert_shows(pcn.plot_modes(result), scores)


@pytest.mark.parametrize(
    "declare, law",
    [
        (lambda: pm.Normal("b", 5, 10, shape=12), stats.norm(5, 10)),
        (lambda: pm.Normal("b", 0, 10, shape=12), stats.norm(0, 10)),
        (lambda: pm.MvNormal("b", np.ones(12), cov=3 * np.eye(12) + 1), stats.norm(1, 2)),
        (lambda: pm.StudentT("b", nu=3, sigma=0.1, shape=12), stats.t(3, scale=0.1)),
        (lambda: pm.Exponential("b", 2, shape=12), stats.expon(scale=0.5)),
    ],
)
def test_modes_of_a_vector_with_another_prior(declare, law):
    scores = three_informed()
    result = result_of(b=law.ppf(stats.norm.cdf(scores)))
    with pm.Model():
        declare()
        assert_shows(pcn.plot_modes(result, "b"), scores)
    with pytest.raises(ValueError, match="`model=`"):
        pcn.plot_modes(result, "b")


@pytest.mark.parametrize(
    "declare, message",
    [
        (lambda: pm.Normal("c", shape=12), "has no variable 'b'"),
        (lambda: pm.Normal("b", shape=5), "12 elements in the result"),
        (lambda: pm.Normal("b", 0, np.arange(12.0)), "Element 0"),
        (lambda: pm.ZeroSumNormal("b", shape=12), "cannot be whitened"),
        (lambda: pm.Poisson("b", 1, shape=12), "cannot be whitened"),
        (lambda: pm.Flat("b", shape=12), "cannot be whitened"),
    ],
)
def test_modes_that_the_model_cannot_whiten(declare, message):
    with pm.Model() as model:
        declare()
    with pytest.raises(ValueError, match=message):
        pcn.plot_modes(result_of(b=three_informed()), "b", model=model)


def test_tuning_shows_each_chain(idata):
    beta, acceptance, active = pcn.plot_tuning(idata)
    for ax, stat in ((beta, "beta"), (active, "n_active")):
        expected = np.hstack([idata.warmup_sample_stats[stat], idata.sample_stats[stat]])
        np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], expected)
    last = idata.sample_stats["acceptance_rate"][1, -13:].mean()
    assert acceptance.lines[1].get_ydata()[-1] == pytest.approx(float(last))


@pytest.mark.parametrize("with_nuts", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_compound_steps(with_nuts):
    idata = compound(with_nuts)
    beta, acceptance, _ = pcn.plot_tuning(idata)
    assert len(beta.lines) == 4 and len(acceptance.lines) == (0 if with_nuts else 4)
    assert beta.lines[3].get_ydata()[-1] == idata.sample_stats["beta"][1, -1, 1]
    assert any("NUTS" in reason for reason in pcn.health(idata).not_checked) == with_nuts
    assert "g_coeffs" in pcn.plot_modes(idata, "g").get_ylabel()
    with pytest.raises(ValueError, match="Name the field"):
        pcn.plot_field(idata)


@pytest.mark.parametrize("prior", ["KLPrior", "HSGP", "Latent"])
def test_the_default_field_is_not_a_regression_or_an_hsgp_suffix(prior):
    cov = pm.gp.cov.Matern52(1, ls=0.3)
    with pm.Model():
        if prior == "Latent":
            f = pm.gp.Latent(cov_func=cov).prior("f", X[:, None])
        else:
            f = pm.gp.HSGP([5], c=2, cov_func=cov).prior("f", X[:, None])
        if prior == "KLPrior":
            f += pcn.KLPrior("g", BASIS)
        pm.Normal("y", f + pm.Normal("x_coeffs", 0, 10, shape=2).sum(), observed=X)
        idata = pm.sample(5, tune=0, step=pcn.PCN(substeps=1, **QUICK), cores=1, **SAMPLE, **QUICK)
    name = "g" if prior == "KLPrior" else "f"
    assert pcn.plot_field(idata).get_ylabel() == name
    assert pcn.plot_modes(idata).get_ylabel().startswith(name + "_")


def test_a_zarr_trace_and_its_result(model):
    trace = zarr_trace()
    with model:
        options = {"trace": trace, "discard_tuned_samples": False, **SAMPLE, **QUICK}
        idata = pm.sample(10, tune=8, step=pcn.PCN(substeps=1, **QUICK), cores=1, **options)
    for result in (idata, trace):
        mean = pcn.plot_field(result).lines[0].get_ydata()
        np.testing.assert_allclose(mean, draws_of(idata, "f").mean(axis=0)[np.argsort(X)])
        assert "24 modes" in pcn.plot_modes(result).get_title()
        assert [len(line.get_ydata()) for line in pcn.plot_tuning(result)[1].lines] == [18, 18]


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"var_name": "h"}, "has no 'h'"),
        ({"var_name": "cube"}, "choose a slice"),
        ({"group": "prior"}, "no group 'prior'"),
        ({"prob": 90}, "between 0 and 1"),
        ({"points": PLANE.T}, "one row for each"),
        ({"triangles": [[0, 1, 2]]}, "`points` of shape"),
        ({"points": PLANE, "triangles": [[0, 1, 24]]}, "from 0 to 23"),
        ({"points": PLANE, "ax": [None] * 3}, "needs 2 axes"),
    ],
)
def test_field_errors(idata, keywords, message):
    with pytest.raises(ValueError, match=message):
        pcn.plot_field(idata, **keywords)
    assert not plt.get_fignums()


def test_other_errors(idata):
    bare = idata.copy()
    del bare["warmup_sample_stats"]
    with pytest.raises(ValueError, match="discard_tuned_samples=False"):
        pcn.plot_tuning(bare)
    with pytest.raises(ValueError, match="not a vector of coefficients"):
        pcn.plot_modes(idata, "grid")
    with pytest.raises(TypeError, match="whole result"):
        pcn.plot_modes(np.zeros(3))


def test_a_missing_matplotlib_names_the_extra(idata, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        pcn.plot_field(idata)


@pytest.mark.slow
def test_importing_the_package_adds_no_matplotlib():
    code = (
        "import sys, pymc; before = set(sys.modules); import pymc_pcn;"
        "print([name for name in set(sys.modules) - before if name.startswith('matplotlib')])"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert output.stdout.strip() == "[]"

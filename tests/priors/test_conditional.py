import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import sparse

import pymc_pcn as pcn
from pymc_pcn.symbolic.values import evaluate, interpret

gp = pm.gp.cov
X = np.array([0.0, 0.2, 0.5, 0.6, 1.0])[:, None]
XNEW = np.array([0.1, 0.1, 0.5, 0.8, 1.3])[:, None]


def joint_covariance(model, outputs, given=()):
    """Return the covariance of zero-mean outputs, which are linear in the standard normals."""
    normals = [model[name] for name in ("f_coeffs", "g_noise") if name in model.named_vars]
    function = interpret([*normals, *dict(given)], outputs)
    sizes = [int(rv.shape[0].eval(mode="FAST_COMPILE")) for rv in normals]
    units = (np.split(unit, np.cumsum(sizes)[:-1]) for unit in np.eye(sum(sizes)))
    rows = np.array([np.concatenate(function(*u, *dict(given).values()), None) for u in units])
    return rows.T @ rows


@pytest.mark.parametrize(
    ("cov", "X", "kwargs"),
    [
        (gp.Matern32(1, ls=0.3), X, {}),
        (gp.Matern32(1, ls=0.3), X, {"weights": [1, 2, 3, 4, 5]}),
        (gp.Matern32(1, ls=0.3), np.repeat(X, 2, axis=0), {}),
        (gp.ExpQuad(1, ls=0.3), np.linspace(0, 1, 200)[:, None], {}),
        (gp.Matern32(1, ls=0.3) + gp.Linear(1, c=0.0), X, {}),
    ],
    ids=["plain", "weighted", "duplicated", "fine", "non-stationary"],
)
def test_dense_has_the_joint_law_of_the_process(cov, X, kwargs):
    with pm.Model() as model:
        f = pcn.KLPrior("f", pcn.DenseBasis(cov, X, **kwargs))
        g = pcn.conditional("g", f, XNEW)
    expected = evaluate(cov(np.vstack([X, XNEW])))
    np.testing.assert_allclose(joint_covariance(model, [f, g]), expected, atol=1e-6)


def test_truncated_modes_return_as_conditional_variance():
    cov = gp.Matern32(1, ls=0.3)
    with pm.Model() as model:
        f = pcn.KLPrior("f", pcn.DenseBasis(cov, X, rank=2))
        g = pcn.conditional("g", f, X)
    joint = joint_covariance(model, [f, g])
    np.testing.assert_allclose(joint[5:, 5:], evaluate(cov(X)), atol=1e-10)
    np.testing.assert_allclose(joint[:5, 5:], joint[:5, :5], atol=1e-10)


def test_dense_follows_parameters_and_data():
    with pm.Model() as model:
        ell = pm.LogNormal("ell")
        f = pcn.KLPrior("f", pcn.DenseBasis(gp.ExpQuad(1, ls=ell), X))
        g = pcn.conditional("g", f, pm.Data("Xnew", XNEW[:2]))
        pm.set_data({"Xnew": XNEW})
    for ls in (0.2, 20.0):
        expected = evaluate(gp.ExpQuad(1, ls=np.float64(ls))(np.vstack([X, XNEW])))
        np.testing.assert_allclose(joint_covariance(model, [f, g], {ell: ls}), expected, atol=1e-7)


@pytest.mark.parametrize("family", [pcn.DNABasis, pcn.CirculantBasis])
@pytest.mark.parametrize(
    "shape",
    [
        (6, 7),
        pytest.param((90,), marks=pytest.mark.slow),
        pytest.param((5, 6, 7), marks=pytest.mark.slow),
    ],
)
def test_grid_passes_through_the_nodes(family, shape):
    with pm.Model() as model:
        ell = pm.Uniform("ell", 0.7, 0.8)
        basis = family(gp.ExpQuad(len(shape), ls=ell), shape, bounds=[(1, 3)] * len(shape))
        f = pcn.KLPrior("f", basis, mean=2.0)
        g = pcn.conditional("g", f, basis.points)
    coeffs = np.random.default_rng(0).normal(size=basis.n_modes)
    field, predicted = interpret([model["f_coeffs"], ell], [f, g])(coeffs, 0.75)
    np.testing.assert_allclose(predicted, field.ravel(), atol=1e-10)


@pytest.mark.parametrize("family", [pcn.DNABasis, pcn.CirculantBasis])
def test_grid_has_the_covariance_between_nodes(family):
    cov, between = gp.ExpQuad(1, ls=0.15), np.array([[0.013], [0.31], [0.377], [0.99]])
    with pm.Model() as model:
        g = pcn.conditional("g", pcn.KLPrior("f", family(cov, 20)), pm.Data("Xnew", between))
        np.testing.assert_allclose(joint_covariance(model, [g]), evaluate(cov(between)), atol=1e-6)
        pm.set_data({"Xnew": between + 1})
    with pytest.raises(ValueError, match="outside the grid"):
        joint_covariance(model, [g])


@pytest.mark.parametrize("kind", ["dense", "grid"])
@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param(None, marks=pytest.mark.slow)])
def test_posterior_predictive_from_coefficients_alone(kind, mode):
    nodes, n = np.linspace(0, 1, 5)[:, None], 400
    with pm.Model(coords={"site": ["node", "far"]}):
        ell, b = pm.Uniform("ell", 0.1, 0.3), pm.Normal("b")
        cov = gp.Matern32(1, ls=ell)
        basis = pcn.DenseBasis(cov, nodes) if kind == "dense" else pcn.CirculantBasis(cov, 5)
        f = pcn.KLPrior("f", basis, mean=b)
        draws = pm.draw([ell, b, f.tag.coeffs, f], n, random_seed=0, mode="FAST_COMPILE")
        trace = xr.Dataset(
            {
                "ell": (("chain", "draw"), draws[0][None]),
                "b": (("chain", "draw"), draws[1][None]),
                "f_coeffs": (("chain", "draw", "mode"), draws[2][None]),
            },
            coords={"chain": [0], "draw": range(n)},
        )
        pcn.conditional("g", f, [0.75, 50.0 if kind == "dense" else 1.0], dims="site")
        result = pm.sample_posterior_predictive(
            trace, var_names=["g"], random_seed=1, progressbar=False, compile_kwargs={"mode": mode}
        )
    g = result.posterior_predictive["g"][0]
    np.testing.assert_allclose(g.sel(site="node"), draws[3][:, 3], atol=1e-3)
    assert np.std(g.sel(site="far").to_numpy() - draws[1]) == pytest.approx(1, abs=0.15)


def test_varying_mean_must_be_given():
    with pm.Model() as model:
        f = pcn.KLPrior("f", pcn.DNABasis(gp.ExpQuad(1, ls=0.3), 9), mean=np.arange(9))
        with pytest.raises(ValueError, match=r"mean=\.\.\."):
            pcn.conditional("g", f, [0.1, 0.2])
        g = pcn.conditional("g", f, [0.1, 0.2], mean=[7, 8])
    np.testing.assert_allclose(interpret([model["f_coeffs"]], g)(np.zeros(15)), [7, 8])


def test_bad_input():
    with pm.Model():
        f = pcn.KLPrior("f", pcn.DenseBasis(gp.ExpQuad(1, ls=0.3), X))
        on_grid = pcn.KLPrior("grid", pcn.DNABasis(gp.ExpQuad(1, ls=0.3), 9))
        for field, Xnew, error, message in [
            (2 * f, XNEW, TypeError, "KLPrior returned"),
            (f, np.ones((3, 2)), ValueError, "input_dim=1"),
            (f, [np.nan], ValueError, "`Xnew` holds NaN"),
            (f, np.zeros(10**6), MemoryError, "fewer points"),
            (on_grid, XNEW, ValueError, "outside the grid"),
            (pcn.KLPrior("a", pcn.DenseBasis(np.eye(2))), XNEW, TypeError, "from a matrix"),
            (pcn.KLPrior("b", pcn.MatrixBasis([[1]], [1])), XNEW, TypeError, "interpolation"),
        ]:
            with pytest.raises(error, match=message):
                pcn.conditional("g", field, Xnew)
    with pm.Model(), pytest.raises(ValueError, match="another model"):
        pcn.conditional("g", f, XNEW)


def markov_model():
    with pm.Model() as model:
        pm.Data("at", [0.1, 0.2, 0.3])
        x = pcn.GMRF("x", sparse.eye_array(3), mean=pm.Normal("b") + pm.Normal("c"))
        pm.Normal("y", x)
    return model


@pytest.mark.parametrize(
    "copy",
    [
        lambda model: markov_model(),
        lambda model: model.copy(),
        lambda model: pm.do(model, {"c": 1.0}),
        lambda model: pm.observe(model, {"y": np.ones(3)}),
    ],
)
def test_variables_of_another_model_are_refused(copy):
    old, identity = markov_model(), sparse.eye_array(3)
    with copy(old) as model:
        f = pcn.KLPrior("f", pcn.DenseBasis(gp.ExpQuad(1, ls=0.3), X))
        for field, Xnew, mean in [
            (old["x"], identity, None),
            (model["x"], identity, 2 * old["b"]),
            (f, XNEW, pm.Normal.dist(old["b"])),
            (f, XNEW + old["b"], None),
            (f, old["at"], None),
        ]:
            with pytest.raises(ValueError, match="another model"):
                pcn.conditional("new", field, Xnew, mean=mean)
        pcn.conditional("g", f, model["at"], mean=pm.Normal.dist(model["b"]))
        with pm.Model("inner"):
            new = pcn.conditional("new", model["x"], 2 * identity)
    np.testing.assert_allclose(interpret([model["x"]], new)([1.0, 2, 3]), [2, 4, 6])


def test_an_observed_field_is_refused():
    observed = pm.observe(markov_model(), {"x": np.ones(3)})
    with observed, pytest.raises(ValueError, match="is observed"):
        pcn.conditional("new", observed["x"], sparse.eye_array(3))


def test_a_projector_with_empty_or_invalid_rows():
    projector = sparse.csr_array(([1.0, -1, 0], [0, 1, 2], [0, 2, 2, 3]))
    with markov_model() as model:
        with pytest.warns(UserWarning, match="only zeros in rows 1, 2, as for a point outside"):
            pcn.conditional("new", model["x"], projector)
        assert projector.nnz == 3
        for value in (np.nan, -np.inf):
            projector.data[2] = value
            with pytest.raises(ValueError, match=r"NaN or infinite values in row 2\."):
                pcn.conditional("other", model["x"], projector)

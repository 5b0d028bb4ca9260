import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_pcn as pcn
from pymc_pcn.symbolic.values import evaluate, interpret
from tests.bases.test_base import covariance_of

pytestmark = pytest.mark.filterwarnings("error:.*(off by|object mode)")

gp = pm.gp.cov


@pytest.fixture(scope="module")
def basis():
    return pcn.CirculantBasis(gp.Matern12(2, ls=0.4), (3, 4))


def test_declares_coefficients_and_field(basis):
    with pm.Model(coords={"x": range(3), "y": range(4)}) as model, pm.Model("inner"):
        f = pcn.KLPrior("f", basis, dims=("x", "y"))
    assert [rv.name for rv in model.free_RVs] == ["inner::f_coeffs"]
    assert model.deterministics == [f]
    assert tuple(model.named_vars_to_dims["inner::f"]) == ("x", "y")
    assert f.tag.basis is basis


@pytest.mark.parametrize("mean", [2, [1, 2, 3, 4], np.ones((3, 1)), np.arange(12).reshape(3, 4)])
@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: pm.Data("m", np.array(m))])
def test_mean_broadcasts(basis, mean, wrap):
    with pm.Model() as model:
        f = pcn.KLPrior("f", basis, mean=wrap(mean))
    coeffs = np.linspace(-1, 1, basis.n_modes)
    np.testing.assert_allclose(
        interpret([model["f_coeffs"]], f)(coeffs), mean + basis.apply(coeffs)
    )


@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param(None, marks=pytest.mark.slow)])
def test_predictive_samplers_and_compute_deterministics(basis, mode):
    with pm.Model():
        f = pcn.KLPrior("f", basis, mean=pm.Normal("b", 3.0, 0.5))
        prior = pm.sample_prior_predictive(3000, random_seed=0, compile_kwargs={"mode": mode}).prior
        draws = prior[f.name].to_numpy().reshape(3000, -1)
        few = prior.isel(draw=slice(5))
        few = few.to_dataset() if hasattr(few, "to_dataset") else few
        again = pm.compute_deterministics(
            few[["b", "f_coeffs"]], progressbar=False, compile_kwargs={"mode": mode}
        )
    np.testing.assert_allclose(draws.mean(axis=0), 3.0, atol=0.1)
    np.testing.assert_allclose(np.cov(draws.T), covariance_of(basis) + 0.25, atol=0.15)
    np.testing.assert_allclose(again["f"], few["f"])


FAMILIES = {
    "dense": lambda cov: pcn.DenseBasis(cov, np.linspace(0, 1, 12)),
    "dna": lambda cov: pcn.DNABasis(cov, 12),
    "circulant": lambda cov: pcn.CirculantBasis(cov, 12),
}


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
@pytest.mark.parametrize("random", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_float32(family, random):
    def gradient(dtype):
        with pytensor.config.change_flags(floatX=dtype), pm.Model() as model:
            ell = pm.Uniform("ell", 0.29, 0.31) if random else 0.3
            f = pcn.KLPrior("f", family(pcn.Matern(1, 2.1, ls=ell)), mean=np.ones(12))
            assert f.dtype == dtype
            pm.Normal("y", f, 1.0, observed=np.zeros(12))
            point = {v.name: np.full(v.type.shape, 0.5, dtype) for v in model.value_vars}
            return model.compile_dlogp(mode="FAST_COMPILE")(point)

    np.testing.assert_allclose(gradient("float32"), gradient("float64"), rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "how"),
    [
        ("dense", {"nuts_sampler": "pymc", "mp_ctx": "fork"}),
        ("circulant", {"nuts_sampler": "pymc", "mp_ctx": "spawn"}),
        ("dense", {"nuts_sampler": "nutpie"}),
        ("circulant", {"nuts_sampler": "nutpie"}),
    ],
    ids=["fork", "spawn", "dense-nutpie", "circulant-nutpie"],
)
def test_nuts_recovers_the_lengthscale_posterior(family, how):
    if how["nuts_sampler"] == "nutpie":
        pytest.importorskip("nutpie")
    X = np.linspace(0, 1, 12)[:, None]
    y = np.sin(9 * X[:, 0])
    with pm.Model():
        ell = pm.Uniform("ell", 0.05, 0.5)
        f = pcn.KLPrior("f", FAMILIES[family](pcn.Matern(1, 1.2, ls=ell)))
        pm.Normal("y", f, 0.5, observed=y)
        idata = pm.sample(
            1000, tune=500, chains=2, cores=2, random_seed=0, progressbar=False, **how
        )

    grid, weights = np.linspace(0.05, 0.5, 91), []
    for ls in (grid[1:] + grid[:-1]) / 2:
        K = evaluate(pcn.Matern(1, 1.2, ls=ls)(X)) + 0.25 * np.eye(12)
        weights.append(np.exp(-0.5 * (y @ np.linalg.solve(K, y) + np.linalg.slogdet(K)[1])))
    expected = np.average((grid[1:] + grid[:-1]) / 2, weights=weights)
    assert float(idata.posterior["ell"].mean()) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("kwargs", "error", "message"),
    [
        (lambda: {"mean": np.ones(3)}, ValueError, r"\(3,\).*\(3, 4\)"),
        (lambda: {"mean": np.ones((2, 3, 4))}, ValueError, "does not broadcast"),
        (lambda: {"mean": pm.Flat("m", dims="x")}, ValueError, "does not broadcast"),
        (lambda: {"mean": np.nan}, ValueError, "`mean` holds NaN"),
        (lambda: {"mean": pm.gp.mean.Zero()}, TypeError, "not a mean function"),
        (lambda: {"dims": "x"}, ValueError, "one name an axis"),
        (lambda: {"dims": ("x", "x")}, ValueError, "'x' has length 3.*has 4"),
        (lambda: {"dims": ("x", "z")}, ValueError, "no dimension 'z'"),
        (lambda: {"basis": gp.ExpQuad(1, ls=1)}, TypeError, "DenseBasis"),
        (lambda: {"mean": pm.Normal("f")}, ValueError, "already has"),
    ],
)
def test_bad_input_leaves_the_model_unchanged(basis, kwargs, error, message):
    with pm.Model(coords={"x": range(3)}) as model, pytest.raises(error, match=message):
        pcn.KLPrior("f", **{"basis": basis, **kwargs()})
    assert "f_coeffs" not in model.named_vars

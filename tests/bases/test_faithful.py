"""A basis is the covariance that the user gave, or it says why not. Truth is plain NumPy."""

import datetime
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_pcn as pcn
from pymc_pcn.symbolic.values import interpret
from tests.bases.test_base import covariance_of
from tests.bases.test_dense import factor_of
from tests.priors.test_conditional import joint_covariance

pytestmark = pytest.mark.filterwarnings("error:.*(off by|pm.Data|has changed since)")

gp = pm.gp.cov
grids = pytest.mark.parametrize("family", [pcn.DNABasis, pcn.CirculantBasis])
paths = pytest.mark.parametrize("path", ["fixed", "random", "data"])
SQUARE = np.random.default_rng(0).uniform(0, 2000, (100, 2))
UTM = SQUARE + np.array([5e5, 6.6e6])
T = np.linspace(0, 600, 25)[:, None]
EPOCH = 1.7e9


def distance(X):
    return np.linalg.norm(X[:, None] - X, axis=-1)


def matern(X, ls):
    r = np.sqrt(5) * distance(X) / ls
    return (1 + r + r**2 / 3) * np.exp(-r)


def gauss(X, ls):
    return np.exp(-0.5 * (distance(X) / ls) ** 2)


def process(path, kernel, ls, X, Xnew):
    """Return the joint covariance at `X` and `Xnew`, for each way to give `ls` and the points."""
    with pm.Model() as model:
        given = {pm.LogNormal("ls", np.log(ls), 0.1): ls} if path == "random" else {}
        if path == "data":
            X, Xnew = pm.Data("X", X), pm.Data("Xnew", Xnew)
        f = pcn.KLPrior("f", pcn.DenseBasis(kernel(next(iter(given), np.float64(ls))), X))
        return joint_covariance(model, [f, pcn.conditional("g", f, Xnew)], given)


def on_sphere(X, xp):
    lon, lat = X[:, 0] * np.pi / 180, X[:, 1] * np.pi / 180
    return 6371 * xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)], 1)


class Chordal(gp.Stationary):
    def full(self, X, Xs=None):
        a, b = on_sphere(X, pt), on_sphere(X if Xs is None else Xs, pt)
        return pt.exp(-pt.sqrt(pt.square(a[:, None] - b).sum(-1)) / self.ls)


class ChordalByDistance(gp.Matern12):
    def square_dist(self, X, Xs):
        return super().square_dist(on_sphere(X, pt), None if Xs is None else on_sphere(Xs, pt))


@paths
@pytest.mark.parametrize("kernel", [Chordal, ChordalByDistance])
@pytest.mark.parametrize("X", [[[10, 60], [14, 60]], [[10, 58], [10, 62]]], ids=["lat", "lon"])
def test_a_subclass_of_stationary_is_not_moved(path, kernel, X):
    X = np.array([*X, [15, 61]], float)
    found = process(path, lambda ls: 1.0 * kernel(2, ls=ls), 300, X[:2], X[2:])
    np.testing.assert_allclose(found, np.exp(-distance(on_sphere(X, np)) / 300), atol=1e-5)


class OwnSquare(gp.ExpQuad):
    def square_dist(self, X, Xs):
        a, b = X / self.ls, (X if Xs is None else Xs) / self.ls
        return a**2 - 2 * a * b.T + b.T**2


@pytest.mark.parametrize("path", ["fixed", "random"])
def test_a_stationary_subclass_is_still_centred(path):
    found = process(path, lambda ls: OwnSquare(1, ls), 60, EPOCH + T[::2], EPOCH + T[1::2])
    np.testing.assert_allclose(found, gauss(np.r_[T[::2], T[1::2]], 60), atol=1e-6)


FAR = {
    "plus-linear": (
        lambda ls: gp.ExpQuad(1, ls) + 1e-5 * gp.Linear(1, EPOCH),
        lambda t: gauss(t, 60) + 1e-5 * t * t.T,
    ),
    "power": (lambda ls: gp.ExpQuad(1, ls) ** 2, lambda t: gauss(t, 60) ** 2),
    "warped": (
        lambda ls: gp.WarpedInput(1, gp.ExpQuad(1, ls), lambda x: 2 * x),
        lambda t: gauss(t, 30),
    ),
    "scaled": (
        lambda ls: gp.ScaledCov(1, gp.ExpQuad(1, ls), lambda x: 1 + (x - EPOCH) / 600),
        lambda t: gauss(t, 60) * (1 + t / 600) * (1 + t.T / 600),
    ),
    "gibbs": (lambda ls: gp.Gibbs(1, lambda x: ls + 0 * x), lambda t: gauss(t, 60)),
}


@paths
@pytest.mark.parametrize("label", FAR)
def test_any_kernel_far_from_the_origin(path, label):
    kernel, truth = FAR[label]
    found = process(path, kernel, 60, EPOCH + T[::2], EPOCH + T[1::2])
    np.testing.assert_allclose(found, truth(np.r_[T[::2], T[1::2]]), atol=1e-6)


@paths
def test_clusters_far_from_each_other(path):
    X = np.r_[T[:6], EPOCH + T[:6], EPOCH + T[6:9]]
    found = process(path, lambda ls: gp.Matern52(1, ls), 60, X[:12], X[12:])
    np.testing.assert_allclose(found, matern(X, 60), atol=1e-6)


def test_kron_and_coregion_with_a_far_axis():
    B, X = np.array([[2, 1], [1, 3.0]]), np.c_[EPOCH + T, np.arange(25) % 2]
    expected = gauss(T, 64) * B[np.ix_(*[np.arange(25) % 2] * 2)]
    for cov in (
        gp.Kron([gp.ExpQuad(1, 64.0), gp.Coregion(1, B=B)]),
        gp.ExpQuad(2, 64.0, active_dims=[0]) * gp.Coregion(2, B=B, active_dims=[1]),
    ):
        np.testing.assert_allclose(covariance_of(pcn.DenseBasis(cov, X)), expected, atol=1e-6)


@pytest.mark.parametrize("power", [False, True])
def test_data_that_move_far_after_the_basis_is_built(power):
    cov = gp.ExpQuad(1, 64.0)
    with pm.Model():
        factor = factor_of(pcn.DenseBasis(cov**1 if power else cov, pm.Data("X", T)), [])
        pm.set_data({"X": EPOCH + T})
    np.testing.assert_allclose(factor() @ factor().T, gauss(T, 64), atol=1e-6)


@grids
def test_grid_far_from_the_origin(family):
    cov = gp.Matern52(1, 60.0)
    near, far = (family(cov, 600, bounds=[(low, low + 600)]) for low in (0, EPOCH))
    np.testing.assert_array_equal(far.eigenvalues, near.eigenvalues)
    expected = matern(np.linspace(0, 600, 600)[:, None], 60)
    np.testing.assert_allclose(covariance_of(far), expected, atol=far.covariance_error + 1e-6)


class Narrower(gp.ExpQuad):
    def full(self, X, Xs=None):
        return super().full(X, Xs) ** 4


def test_grid_does_not_trust_an_inherited_density():
    basis = pcn.DNABasis(2 * Narrower(1, 0.2), 30)
    np.testing.assert_allclose(covariance_of(basis), 2 * gauss(basis.points, 0.1), atol=1e-6)


@grids
@pytest.mark.parametrize(
    "cov",
    [
        gp.ExpQuad(1, 0.1) + np.eye(20),
        gp.ExpQuad(1, 0.1) + gp.ScaledCov(1, gp.ExpQuad(1, 1e9) * gp.WhiteNoise(1), lambda x: x),
        gp.WarpedInput(1, gp.ExpQuad(1, 1e-5), lambda x: x + x**2),
        gp.ExpQuad(1, 0.1) + gp.Constant(1e8) + gp.Linear(1, 0.0),
    ],
    ids=["matrix", "varying-noise", "short-range", "under-a-constant"],
)
def test_grid_finds_what_is_not_stationary(family, cov):
    with pytest.raises(ValueError, match="needs a stationary"):
        family(cov, 20)


def test_grid_reports_a_slight_trend():
    with pytest.warns(UserWarning, match="not quite stationary"):
        basis = pcn.CirculantBasis(gp.ExpQuad(1, 0.1) + 5e-4 * gp.Linear(1, 0.0), 20)
    assert basis.covariance_error == pytest.approx(5e-4, rel=0.01)


def test_grid_reports_a_small_term_that_is_wrong():
    cov = 100 * gp.ExpQuad(1, 0.1) + gp.Matern52(1, 2.0)
    with pytest.warns(UserWarning, match="small term"):
        basis = pcn.DNABasis(cov, 30)
    expected = 100 * gauss(basis.points, 0.1) + matern(basis.points, 2)
    assert np.abs(covariance_of(basis) - expected).max() > 0.1
    tighter = pcn.DNABasis(cov, 30, tolerance=1e-4)
    np.testing.assert_allclose(covariance_of(tighter), expected, atol=0.011)


DAYS = pd.date_range("2024", periods=2)
TIMES = {
    "index": DAYS,
    "days": DAYS.to_numpy().astype("datetime64[D]"),
    "durations": DAYS - DAYS[0],
    "zoned": pd.Series(DAYS.tz_localize("UTC")),
    "periods": DAYS.to_period("D"),
    "categories": pd.Categorical(DAYS),
    "xarray": xr.DataArray(DAYS.to_numpy()),
    "scalars": list(DAYS.to_numpy()),
    "dates": [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)],
    "mixed": [0.5, np.datetime64("2024")],
    "NaT": np.array(["2024", "NaT"], "datetime64[ns]"),
    "column": pd.DataFrame({"t": DAYS, "x": [0.0, 1.0]}),
}


@pytest.mark.parametrize("label", TIMES)
def test_times_must_be_converted(label):
    times, cov = TIMES[label], gp.Matern52(1, 7.0)
    with pm.Model():
        f = pcn.KLPrior("f", pcn.DenseBasis(cov, [0, 1]))
        for use in (
            lambda: pcn.DenseBasis(cov, times),
            lambda: pcn.conditional("g", f, times),
            lambda: pcn.CirculantBasis(cov, 9, bounds=times),
            lambda: pcn.KLPrior("g", f.tag.basis, mean=times),
            lambda: pcn.Matern(2, 1.5, ls=times),
        ):
            with pytest.raises(TypeError, match="numbers in the lengthscale's unit"):
                use()


def test_what_pm_data_converted_gives_a_warning():
    cov = gp.Matern52(1, 60.0)
    with pm.Model(), pytest.warns(UserWarning, match="numbers in the lengthscale's unit"):
        pcn.DenseBasis(cov, pm.Data("t", pd.DataFrame({"t": DAYS})))
    single = pytensor.config.change_flags(floatX="float32")
    with single, pm.Model(), pytest.warns(UserWarning, match="too far from zero for float32"):
        pcn.DenseBasis(cov, pm.Data("t", EPOCH + T))


LINEAR = gp.Linear(2, 0.0)
SUMS = {
    "linear": lambda ls: gp.Matern52(2, ls) + LINEAR,
    "constant": lambda ls: gp.Matern52(2, ls) + 1e15,
    "noise": lambda ls: 0 * gp.Matern52(2, ls) + gp.WhiteNoise(1.0) + LINEAR,
    "in-a-product": lambda ls: 1e-20 * (gp.Matern52(2, ls) + LINEAR),
    "scaled": lambda ls: gp.ScaledCov(2, gp.Matern52(2, ls) + LINEAR, lambda x: 1 + 0 * x[:, 0]),
}


@paths
@pytest.mark.parametrize("label", SUMS)
def test_a_term_lost_in_rounding_is_refused(path, label):
    with pytest.raises(ValueError, match="centre"):
        process(path, SUMS[label], 300, UTM, UTM[:1])


def test_a_term_lost_in_a_matrix_is_refused():
    with pytest.raises(ValueError, match="centre"):
        pcn.DenseBasis(matern(UTM, 300) + UTM @ UTM.T)
    with pm.Model(), pytest.raises(ValueError, match="centre"):
        pcn.DenseBasis(pm.HalfNormal("eta") * matern(UTM, 300) + UTM @ UTM.T)


@paths
def test_a_large_term_leaves_a_small_one_as_it_is(path):
    years = np.linspace(2000, 2010, 40)[:, None]
    found = process(path, lambda ls: gp.ExpQuad(1, ls) + gp.Linear(1, 0), 2, years[3:], years[:3])
    years = np.roll(years, -3)
    np.testing.assert_allclose(found - years * years.T, gauss(years, 2), atol=1e-4)


@paths
@pytest.mark.parametrize("jitter", [gp.WhiteNoise(1e-7), gp.Constant(1e-13)])
def test_a_negligible_term_is_accepted(path, jitter):
    found = process(path, lambda ls: gp.ExpQuad(1, ls) + jitter, 200, T[1:], T[:1])
    np.testing.assert_allclose(found, gauss(np.roll(T, -1), 200), atol=1e-6)


@pytest.mark.parametrize("sd", [np.logspace(-8, 8, 25), np.repeat([1e-9, 1], [10, 15])])
def test_a_matrix_with_very_unequal_variances(sd):
    scale = np.outer(sd, sd)
    basis = pcn.DenseBasis(scale * gauss(T, 100))
    np.testing.assert_allclose(covariance_of(basis) / scale, gauss(T, 100), atol=1e-9)
    assert (np.diff(basis.eigenvalues) <= 0).all()
    with pm.Model():
        L = factor_of(pcn.DenseBasis(pm.Data("K", scale * gauss(T, 100))), [])()
    np.testing.assert_allclose(L @ L.T / scale, gauss(T, 100), atol=1e-7)


@paths
def test_outputs_in_very_different_units(path):
    output, R, sd = np.arange(25) % 2, np.array([[1, 0.5], [0.5, 1]]), np.array([1, 1e-9])
    units = gp.Coregion(2, B=R * np.outer(sd, sd), active_dims=[1])
    X = np.c_[T, output]
    found = process(
        path, lambda ls: gp.Matern52(2, ls, active_dims=[0]) * units, 60, X[:20], X[20:]
    )
    expected = matern(T, 60) * R[np.ix_(output, output)]
    np.testing.assert_allclose(found / np.outer(sd[output], sd[output]), expected, atol=1e-6)


def test_a_matrix_in_a_sum_is_exact_but_cannot_predict():
    basis = pcn.DenseBasis(gp.ExpQuad(1, 64.0) + np.eye(25), T)
    np.testing.assert_allclose(covariance_of(basis), gauss(T, 64) + np.eye(25), atol=1e-10)
    with pm.Model(), pytest.raises(TypeError, match="nothing about new inputs"):
        pcn.conditional("g", pcn.KLPrior("f", basis), T + 1)


COV, NODES = gp.Matern52(1, 1.0), np.arange(1.0, 5.0)
READERS = {
    "points": lambda x: pcn.DenseBasis(COV, x),
    "expression": lambda x: pcn.DenseBasis(COV, x[:, None] / 2),
    "vectors": lambda x: pcn.MatrixBasis(pt.stack([x, x**2], 1), [1, 1]),
    "lengthscale": lambda x: pcn.CirculantBasis(gp.Matern52(1, x[0] / (9 + 9 * x[1])), 4),
}
QUICK = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def fit():
    """Stand in for a fit, with a trace that records the present data."""
    idata = pm.sample_prior_predictive(3, random_seed=0, **QUICK)
    idata["posterior"] = idata["prior"]
    return idata


def predict(trace, name, **kwargs):
    return pm.sample_posterior_predictive(trace, var_names=[name], progressbar=False, **kwargs)


@pytest.mark.parametrize(("label", "start"), [*((k, 0) for k in READERS), ("points", EPOCH)])
def test_old_coefficients_with_moved_inputs_warn(label, start):
    with pm.Model():
        f = pcn.KLPrior("f", READERS[label](pm.Data("x", start + NODES)), mean=pm.Data("m", 0.0))
        pm.Normal("y", f, observed=np.zeros(4))
        old = fit()
        pm.set_data({"m": 1.0})
        predict(old, "y", **QUICK)
        pm.set_data({"x": start + NODES + 100})
        new = fit()
        for trace, name in [(old, "y"), (old, "f"), (old.posterior, "y")]:
            with pytest.warns(UserWarning, match="'x', which has changed.*conditional"):
                predict(trace, name, **QUICK)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pm.set_data({"m": 2.0})
            predict(new, "y", **QUICK)
        assert not [w for w in caught if "conditional" in str(w.message)]


def test_conditional_warns_only_when_the_fitted_inputs_move():
    with pm.Model() as model:
        f = pcn.KLPrior("f", pcn.DenseBasis(COV, pm.Data("x", NODES)))
        idata = fit()
        pcn.conditional("g", f, pm.Data("new", NODES))
    with cloudpickle.loads(cloudpickle.dumps(model)):
        pm.set_data({"new": NODES + 1})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            predict(idata, "g", **QUICK)
        assert not [w for w in caught if "conditional" in str(w.message)]
        pm.set_data({"x": NODES + 1})
        with pytest.warns(UserWarning, match="has changed since the fit"):
            predict(idata, "g", **QUICK)


def test_the_marker_leaves_no_work_in_the_density():
    with pm.Model() as model:
        f = pcn.KLPrior("f", pcn.DenseBasis(COV, pm.Data("x", NODES)))
        pm.Normal("y", f, observed=np.zeros(4))
    nodes = model.compile_dlogp(mode="FAST_COMPILE").f.maker.fgraph.apply_nodes
    assert not any(type(node.op).__module__.startswith("pymc_pcn") for node in nodes)
    np.testing.assert_allclose(interpret([model["f_coeffs"]], f)(np.eye(4)[0])[0], 1)

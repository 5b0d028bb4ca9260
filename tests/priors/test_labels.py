"""Labelled inputs give the model that arrays in the coordinates' order give."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import sparse

import pymc_pcn as pcn
from pymc_pcn.symbolic.values import interpret
from tests.harness import PYTHON_ROUTE, assert_moments, sample
from tests.reading.gaussian_laws import PIECES, laplacian

pytestmark = pytest.mark.filterwarnings("error:.*taken by position")

NAMES, ORDER = np.array(list("abcdefgh")), np.array([5, 0, 3, 7, 1, 2, 6, 4])
COORDS = {"area": NAMES[ORDER], "year": range(3), "number": ORDER}
D = np.diag(np.arange(1.0, 9))
Q, MEAN = laplacian(PIECES) + D, pd.Series(np.arange(8.0), NAMES)
FAST = {"mode": "FAST_COMPILE"}


def frame(matrix, order=slice(None)):
    return pd.DataFrame(matrix, NAMES, NAMES).iloc[order, order]


def array(matrix, order=None):
    return matrix[ORDER][:, ORDER]


def field_of(precision, **keywords):
    with pm.Model(coords=COORDS):
        return pcn.GMRF("x", precision, **keywords)


def assert_same_law(found, expected):
    x = pm.draw(found, random_seed=0, **FAST)
    logps = [pm.logp(field, x).eval(**FAST) for field in (found, expected)]
    assert np.isfinite(logps[0]) and logps[0] == pytest.approx(logps[1])


BACKWARDS = slice(None, None, -1)
PRECISIONS = {
    "Besag": (lambda f: pcn.Besag(f(PIECES), 1), "area"),
    "first": (lambda f: pcn.Besag(f(PIECES), 1).kron(pcn.RandomWalk(3, 1, 1)), ("area", "year")),
    "second": (lambda f: pcn.RandomWalk(3, 2, 1).kron(f(Q)), ("year", "area")),
    "matrix": (lambda f: f(Q), "area"),
    "sum": (lambda f: [(2, f(Q)), (pm.Data("w", 3.0), f(D, BACKWARDS))], "area"),
    "SPDE": (lambda f: pcn.SPDE(f(Q), f(D, BACKWARDS), dim=1, ls=3), "area"),
}


@pytest.mark.parametrize("name", PRECISIONS)
def test_a_precision_follows_the_coordinates(name):
    make, dims = PRECISIONS[name]
    fields = []
    for form in (frame, array):
        with pm.Model(coords=COORDS):
            fields.append(pcn.GMRF("x", make(form), dims=dims))
    assert_same_law(*fields)


@pytest.mark.slow
def test_a_step_samples_the_matched_field():
    with pm.Model(coords=COORDS) as model:
        x = pcn.GMRF("x", pcn.Besag(frame(PIECES), 1), dims="area")
        pm.Normal("y", x, 1, observed=MEAN.to_numpy())
    draws = sample(model, pcn.auto(model=model, **PYTHON_ROUTE), draws=400, tune=50)
    lattice = (plain := field_of(pcn.Besag(array(PIECES), 1))).owner.op.lattice
    basis = lattice.field(pm.math.constant(np.eye(lattice.pencil.size))).eval(**FAST).T
    precision = lattice.pencil.matrices[0].toarray() / plain.owner.inputs[3].eval(**FAST) ** 2
    covariance = basis @ np.linalg.solve(precision + basis.T @ basis, basis.T)
    assert_moments(draws.posterior["x"].values, covariance @ MEAN.to_numpy(), covariance)


def test_columns_alone_or_integers_are_labels():
    expected = field_of(array(Q))
    assert_same_law(field_of(pd.DataFrame(Q, columns=NAMES), dims="area"), expected)
    assert_same_law(field_of(pd.DataFrame(Q).rename_axis("id"), dims="number"), expected)


def test_labels_that_agree_or_are_unrelated_change_nothing():
    expected = pm.draw(field_of(pcn.Besag(array(PIECES), 1)), random_seed=0, **FAST)
    for dims in ("area", "number", None):
        field = field_of(pcn.Besag(frame(PIECES, ORDER), 1), dims=dims)
        np.testing.assert_array_equal(pm.draw(field, random_seed=0, **FAST), expected)


def test_doubtful_labels_are_not_passed_over():
    with pytest.warns(UserWarning, match="by position.*row numbers.*5, 0, 3"):
        assert_same_law(field_of(pd.DataFrame(Q), dims="number"), field_of(Q))
    with pytest.warns(UserWarning, match="by position.*row numbers"):
        field = field_of(Q, mean=pd.Series(np.arange(8.0), ORDER[::-1]), dims="number")
    np.testing.assert_array_equal(field.owner.inputs[2].eval(**FAST), np.arange(8))
    with pytest.warns(UserWarning, match="by position.*differ in A, a"):
        field_of(frame(Q).rename(index={"a": "A"}, columns={"a": "A"}), dims="area")
    with pm.Model(coords={"d": list("aab")}), pytest.raises(ValueError, match="repeats labels"):
        pcn.GMRF("x", np.eye(3), mean=pd.Series([1, 2, 3], list("aba")), dims="d")


def test_a_mean_follows_the_coordinates_or_the_precision():
    table = pd.DataFrame(np.outer(MEAN, [1, 1, 1]), NAMES)
    for field in (
        field_of(Q, mean=MEAN, dims="area"),
        field_of(Q, mean=xr.DataArray(MEAN), dims="area"),
        field_of(frame(Q), mean=MEAN[::-1], dims="area"),
        field_of(frame(Q, ORDER), mean=MEAN),
        field_of(frame(Q, ORDER), mean=MEAN, dims="number"),
        field_of(pcn.Besag(PIECES, 1).kron(np.eye(3)), mean=table, dims=("area", "year")),
    ):
        np.testing.assert_array_equal(field.owner.inputs[2].eval(**FAST).reshape(8, -1).T[0], ORDER)


def test_dates_match_in_any_unit():
    days = pd.date_range("2020-01-01", periods=3)
    with pm.Model(coords={"day": days.to_numpy().astype("datetime64[D]")[::-1]}):
        field = pcn.GMRF("x", np.eye(3), mean=pd.Series([1, 2, 3], days), dims="day")
    np.testing.assert_array_equal(field.owner.inputs[2].eval(**FAST), [3, 2, 1])


def test_klprior_and_conditional_match_too():
    points, xi = MEAN / 8, np.random.default_rng(0).normal(size=8)
    with pm.Model(coords=COORDS) as model:
        basis = pcn.DenseBasis(pm.gp.cov.Matern12(1, ls=0.3), ORDER / 8)
        f, x = pcn.KLPrior("f", basis, mean=MEAN, dims="area"), pcn.GMRF("x", Q)
        outputs = [
            f,
            pcn.conditional("g", f, points, mean=MEAN[::-1], dims="area"),
            pcn.conditional("h", f, points.to_frame(), mean=MEAN, dims="area"),
            pcn.conditional("z", x, sparse.eye_array(8), mean=MEAN, dims="area"),
        ]
    inputs = [model[name] for name in ("f_coeffs", "g_noise", "h_noise", "x")]
    for found in interpret(inputs, outputs)(xi, 0 * xi, 0 * xi, basis.apply(xi)):
        np.testing.assert_allclose(found, ORDER + basis.apply(xi), atol=1e-6)

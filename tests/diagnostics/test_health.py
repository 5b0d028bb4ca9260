"""Each finding comes from a real run that has the fault, or has been given it."""

import itertools
import tracemalloc

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import sparse
from scipy.signal import lfilter

import pymc_pcn as pcn
from pymc_pcn.compat import step_methods
from pymc_pcn.reading.audit import Auditor, Misread
from tests.runs.support import INTERPRETED, QUIET, zarr_trace

X = np.linspace(0, 1, 30)
COV = pm.gp.cov.Matern32(1, ls=0.2)
Y = np.sin(9 * X) + 0.1 * np.random.default_rng(0).standard_normal(X.size)


def regression(basis=None, noise=0.1, y=Y):
    with pm.Model() as model:
        pm.Normal("y", pcn.KLPrior("f", basis or pcn.DenseBasis(COV, X)), noise, observed=y)
    return model


def run(model, step=pcn.PCN_MV, *, draws=300, tune=300, var_names=None, **keywords):
    # Python mode: compiling would take far longer than these runs do.
    quick = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
    with model:
        return pm.sample(
            draws,
            tune=tune,
            step=step(**keywords, **quick),
            chains=2,
            cores=1,
            random_seed=1,
            var_names=var_names,
            progressbar=False,
            compute_convergence_checks=False,
            **quick,
        )


def kinds(idata):
    return [finding.kind for finding in pcn.health(idata).findings]


@pytest.fixture(scope="module")
def healthy():
    return run(regression())


def test_a_healthy_run_is_quiet(healthy):
    stats = healthy.sample_stats
    assert stats["beta"].min() == 1 and stats["acceptance_rate"].mean() > 0.9
    assert str(pcn.health(healthy)) == "No problems found."


def test_a_tuned_pcn_run_is_quiet():
    assert kinds(run(regression(noise=2.0), pcn.PCN, substeps=8, tune=100, draws=200)) == []


def test_stuck_chains():
    report = pcn.health(run(regression(noise=0.001), pcn.PCN, beta=1, tune=0, substeps=1))
    assert report.findings[0].kind == "stuck"
    assert "stood still" in str(report) and "Raise `tune`" in report.findings[0].remedy


def test_steps_that_tuning_left_too_small():
    idata = run(regression(noise=1.0), pcn.PCN, beta=0.002, tune=2, substeps=1)
    assert kinds(idata) == ["short_tuning", "slow_mixing"]
    assert "needlessly small" in pcn.health(idata).findings[0].problem


def test_a_transient_that_outlasts_tuning():
    finding = pcn.health(run(regression(), pcn.PCN, beta=0.03, tune=0, substeps=4)).findings[0]
    assert finding.kind == "short_tuning" and "still rising" in finding.problem


def test_slow_mixing_points_to_the_adaptive_steps():
    (finding,) = pcn.health(run(regression(), pcn.PCN, tune=1500, substeps=1)).findings
    assert finding.kind == "slow_mixing" and "PCN_MV" in finding.remedy


def test_failed_solves_are_counted():
    with pm.Model() as model:
        f = pcn.KLPrior("f", pcn.DenseBasis(COV, X))
        solve = pcn.black_box(lambda u: u if u[0] < 1 else u * np.nan, shape=X.size)
        pm.Normal("y", solve(f), 3.0, observed=Y)
    with pytest.warns(RuntimeWarning, match="rejected"):
        idata = run(model, pcn.PCN, substeps=4, tune=100, draws=150)
    (finding,) = pcn.health(idata).findings
    assert finding.kind == "failed_solves"
    assert f"{int(idata.sample_stats['n_failed'].sum())} of 1,200" in finding.problem


def test_a_basis_truncated_too_early():
    model = regression(pcn.DenseBasis(COV, X, rank=6))
    assert kinds(run(model)) == ["truncated_basis"]
    report = pcn.health(run(model, var_names=["f_coeffs"]))
    assert not report.findings and "compute_deterministics" in report.not_checked[0]


@pytest.mark.parametrize(
    "make_model",
    [
        lambda: regression(pcn.DenseBasis(COV, X, rank=20), noise=0.5),
        lambda: regression(noise=0.005),
        lambda: regression(pcn.DenseBasis(COV, np.repeat(X[::6], 6))),
    ],
    ids=["enough modes", "full rank", "repeated inputs"],
)
def test_no_false_alarm_of_truncation(make_model):
    assert str(pcn.health(run(make_model()))) == "No problems found."


def test_a_cholesky_factor_is_not_truncated():
    with pm.Model() as model:
        basis = pcn.DenseBasis(pm.gp.cov.Matern32(1, ls=pm.Data("ell", 0.2)), X)
        pm.Normal("y", pcn.KLPrior("f", basis), 0.02, observed=Y)
    idata = run(model)
    assert idata.posterior["f_coeffs"][..., -1].std() < 0.5
    assert str(pcn.health(idata)) == "No problems found."


def test_too_few_draws_are_not_judged(healthy):
    report = pcn.health(healthy.isel(draw=slice(20)))
    assert not report.findings and "100 draws" in report.not_checked[0]


def test_errors_say_what_to_pass(healthy):
    with pytest.raises(TypeError, match="whole result"):
        pcn.health(healthy.posterior["f"])
    with pytest.raises(ValueError, match="Select with lists"):
        pcn.health(healthy.sel(chain=0))


@pytest.mark.filterwarnings("ignore:.*left to PyMC")
def test_a_run_that_auto_left_to_nuts_gets_a_report():
    with pm.Model() as model:
        pm.Binomial("y", 10, pm.Beta("p", 2, 2), observed=3)
    idata = run(model, pcn.auto, draws=150, tune=100)
    report = pcn.health(idata)
    assert not report.findings and "no pymc_pcn step" in report.not_checked[0]
    assert kinds(changed(idata, {"diverging": np.eye(2, 150, dtype=bool)})) == ["divergences"]


def test_slow_mixing_is_found_under_any_other_step():
    idata = run(regression(), pm.Metropolis, draws=100, tune=0, scaling=0.01, blocked=True)
    assert kinds(idata) == ["slow_mixing"]


@pytest.mark.filterwarnings("ignore:.*short for this mesh")
@pytest.mark.parametrize(
    ("ls", "expected"), [(0.01, ["coarse_mesh"]), (-4.0, ["coarse_mesh"]), (5.0, [])]
)
def test_a_range_that_is_short_for_its_mesh(ls, expected):
    """A negative number stands for the mean of the log of an unknown lengthscale."""
    differences = sparse.csr_array(np.diff(np.eye(20), axis=0))
    with pm.Model() as model:
        ls = ls if ls > 0 else pm.LogNormal("ls", ls, 0.2)
        prior = pcn.SPDE(differences.T @ differences, sparse.eye_array(20), dim=1, ls=ls)
        pm.Normal("y", pcn.GMRF("x", prior), 1.0, observed=Y[:20])
    assert kinds(run(model, draws=200, tune=60)) == expected


@pytest.mark.parametrize("fails_at", [30, 450])
def test_an_audit_that_fails_after_tuning_shows_in_the_result(fails_at, monkeypatch):
    review, counts = Auditor.review, itertools.count()

    def review_or_fail(self, values, chain, before, after):
        if before == after and next(counts) == fails_at // 10:
            raise Misread("the densities differ")
        return review(self, values, chain, before, after)

    monkeypatch.setattr(Auditor, "review", review_or_fail)
    monkeypatch.setattr(
        "pymc_pcn.engine.chain.Chain._batch", lambda self: 1 + 9 * (not self.state.tuner)
    )
    idata = run(regression(), tune=60)
    chain, draw = divmod(fails_at, 300)
    np.testing.assert_array_equal(idata.sample_stats["n_misread"][chain], np.arange(300) >= draw)
    [finding] = pcn.health(idata).findings
    assert finding.kind == "biased_draws" and finding.problem.startswith(f"Chain {chain} ")
    assert f"slice({draw}, None)" in finding.remedy
    assert not kinds(idata.isel(draw=slice(draw, None)))


def test_a_step_size_at_the_level_of_rounding_asks_for_other_units(healthy):
    beta = healthy.sample_stats["beta"].values * [[1], [1e-10]]
    [finding] = pcn.health(changed(healthy, {"beta": beta})).findings
    assert "Centre and scale" in finding.remedy


def changed(idata, stats=None, **variables):
    """The result with more variables, or other sample stats."""
    groups = step_methods.result_groups(idata)
    for group, arrays in (("posterior", variables), ("sample_stats", stats or {})):
        for name, values in arrays.items():
            dims = ["chain", "draw", *(f"{name}_dim_{i}" for i in range(values.ndim - 2))]
            groups[group] = groups[group].assign({name: (dims, values)})
    return step_methods.make_result(groups)


def noise(*shape, correlation=0.0):
    white = np.random.default_rng(0).standard_normal((2, 300, *shape))
    return lfilter([1], [1, -correlation], white, axis=1)


FAULTS = {
    "apart": lambda x: x + np.array([[0], [4]]),
    "other scale": lambda x: x * np.array([[1], [0.2]]),
    "slow": lambda x: x.cumsum(axis=1),
    "frozen": lambda x: x[:, :1] + 0 * x,
    "tiny": lambda x: 1e-9 * x.cumsum(axis=1),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("shape", [(2,), (3, 4), (2000,)])
def test_one_bad_element_of_any_variable(healthy, shape, fault):
    draws = noise(*shape)
    last = (..., *np.subtract(shape, 1))
    draws[last] = FAULTS[fault](draws[last])
    (finding,) = pcn.health(changed(healthy, b=draws)).findings
    assert finding.kind == "slow_mixing" and "'b'" in finding.problem
    assert ("substeps" in finding.remedy) == (fault in ("slow", "tiny"))


@pytest.mark.parametrize("dtype", [bool, int])
def test_a_discrete_variable_gets_no_advice_on_substeps(healthy, dtype):
    draws = (noise(3, correlation=0.99) > 0).astype(dtype)
    (finding,) = pcn.health(changed(healthy, z=draws)).findings
    assert "'z'" in finding.problem and "substeps" not in finding.remedy


def test_a_single_chain_that_drifts(healthy):
    assert kinds(healthy.isel(chain=[0])) == []
    assert kinds(changed(healthy, b=noise(2).cumsum(axis=1)).isel(chain=[0])) == ["slow_mixing"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_many_constant_and_rare_elements_raise_no_alarm(healthy):
    corr = np.tanh(noise(3, 3))
    corr[..., range(3), range(3)] = 1 + 2e-16 * (noise(3, correlation=0.99) > 0)
    fine = {"corr": corr, "many": noise(3000, correlation=0.4), "rare": noise(200) > 3}
    fine |= {"coin": noise(20) > 0, "none": noise(0), "heavy": noise(50) ** -3}
    assert str(pcn.health(changed(healthy, **fine))) == "No problems found."


def test_what_is_skipped_is_listed(healthy):
    odd = {"fixed": 0 * noise(), "logs": np.where(noise(2) > 2, np.nan, 1), "big": noise(64, 64)}
    odd["big"][..., 37] = noise(64).cumsum(axis=1)  # a column that even strides would miss
    report = pcn.health(changed(healthy, words=noise().astype(str), **odd))
    assert "'big'" in report.findings[0].problem
    for name, reason in zip(["words", *odd], report.not_checked, strict=True):
        assert repr(name) in reason


def test_a_slow_variable_of_another_step_and_a_latent_field():
    with pm.Model() as model:
        f = pm.gp.Latent(cov_func=COV).prior("f", X[:, None])
        pm.Normal("y", f, 1.0, observed=Y)
        b = pm.MvNormal("b", np.zeros(2), [[1, 0.9999], [0.9999, 1]])

    def steps(**quick):
        return [pcn.PCN_MV([model["f_rotated_"]], **quick), pm.Metropolis([b], **quick)]

    idata = run(model, steps, tune=100)
    (finding,) = pcn.health(idata).findings
    assert "'b'" in finding.problem and "substeps" not in finding.remedy
    slow = changed(idata, f=noise(X.size).cumsum(axis=1))
    assert "'f'" in pcn.health(slow).findings[0].problem


@pytest.mark.parametrize(("n_failed", "expected"), [(11, []), (72, []), (73, ["failed_solves"])])
def test_failures_matter_above_one_in_a_thousand(healthy, n_failed, expected):
    failed = (np.arange(600) < n_failed).astype(int).reshape(2, 300)
    assert kinds(changed(healthy, {"n_failed": failed, "n_evals": 0 * failed + 120})) == expected


@pytest.mark.parametrize(
    "others",
    [
        {"g_hsgp_coeffs": (5,), "g": (30,)},
        {"x_coeffs": (5,)},
        {"x_coeffs": (5,), "x": ()},
        {"y_coeffs": (5,)},
    ],
    ids=["HSGP", "no field", "a scalar", "data"],
)
def test_other_coefficients_are_not_a_klprior(healthy, others):
    idata = changed(healthy, **{name: 3 + 0.1 * noise(*shape) for name, shape in others.items()})
    assert str(pcn.health(idata)) == "No problems found."


def test_coefficients_with_a_named_dimension_get_no_advice_on_rank(healthy):
    groups = step_methods.result_groups(healthy)
    splines = {"s_coeffs": 3 + 0.1 * noise(5), "s": noise(30)}
    dims = {"s_coeffs": ("chain", "draw", "knot"), "s": ("chain", "draw", "site")}
    groups["posterior"] = xr.Dataset({name: (dims[name], splines[name]) for name in splines})
    assert kinds(step_methods.make_result(groups)) == []


def test_a_zarr_trace_and_its_result(healthy):
    trace = zarr_trace()
    with regression(), pytensor.config.change_flags(**INTERPRETED):
        step = pcn.PCN_MV(compile_kwargs=INTERPRETED)
        options = {"tune": 300, "chains": 2, "cores": 1, "random_seed": 1, **QUIET}
        idata = pm.sample(300, step=step, trace=trace, **options)
    assert str(pcn.health(idata)) == str(pcn.health(trace)) == "No problems found."
    trace.posterior["f"][1, :, 20] += 5
    trace.sample_stats["sampler_0__beta"][1, 200:] = np.nan  # as if interrupted
    report = pcn.health(trace)
    assert "'f'" in report.findings[0].problem and "first 200" in report.not_checked[0]


def test_stored_draws_are_not_loaded_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_pcn.diagnostics.convergence.MAX_VALUES", 2**14)
    with regression() as model, pytensor.config.change_flags(**INTERPRETED):
        pm.Deterministic("wide", pytensor.tensor.tile(model["f"], 1000))
        step = pcn.PCN_MV(compile_kwargs=INTERPRETED)
        options = {"var_names": ["wide"], "checkpoint": tmp_path, "random_seed": 1, **QUIET}
        idata = pcn.sample(150, tune=150, step=step, chains=1, **options)
    pcn.health(idata)  # imports
    tracemalloc.start()
    report = pcn.health(idata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < idata.posterior["wide"].nbytes / 4 and not report.findings
    assert "of the 30,000 elements" in report.not_checked[0] and "moments" in report.not_checked[1]


def test_coefficients_far_wider_than_a_klpriors_get_no_advice_on_rank(healthy):
    assert kinds(changed(healthy, s_coeffs=10 + 4 * noise(5), s=noise(30))) == []

"""Each finding comes from a real run that has the fault."""

import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn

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
    with pytest.raises(ValueError, match="no sample stats from a pymc_pcn step"):
        pcn.health(run(regression(), pm.Metropolis, draws=2, tune=0))

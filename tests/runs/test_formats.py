"""What a released version stored opens whole, and goes on."""

import json
import logging
import shutil
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_pcn as pcn
from pymc_pcn.reading import survey
from pymc_pcn.runs import CheckpointError, codec
from pymc_pcn.runs.checkpoint import VERSION
from pymc_pcn.steps import auto, saving
from tests.fixtures import make_checkpoint, stored_runs
from tests.fixtures.stored_runs import DRAWS, STOPPED_AT, TUNE
from tests.runs.support import contents, saved

FIXTURES = Path(stored_runs.__file__).parent


def unpacked(version, name, folder):
    shutil.unpack_archive(FIXTURES / f"runs-v{version}.zip", folder)
    return folder / name


def draws_in(folder):
    return xr.open_zarr(folder / "draws.zarr", group="posterior", chunks=None).load()


def test_the_first_stored_checkpoint_opens_and_extends(tmp_path):
    fixture = FIXTURES / "checkpoint-v1"
    folder = shutil.copytree(fixture, tmp_path / "run")
    draws, tune = make_checkpoint.DRAWS, make_checkpoint.TUNE
    assert (saved(folder, 0), saved(folder, 1)) == (tune + draws, make_checkpoint.STOPPED_AT)
    stored = xr.open_zarr(fixture / "draws.zarr", group="posterior", chunks=None)
    idata = pcn.sample(3 * draws, checkpoint=folder, **make_checkpoint.problem())

    f = idata.posterior["f"]
    np.testing.assert_array_equal(f[0, :draws], stored["f"][0])
    assert all(len(np.unique(f[chain, draws:, 0])) > 1 for chain in (0, 1))
    xr.testing.assert_allclose(idata.posterior_moments["f_mean"], f.mean(["chain", "draw"]))
    # What the finished chain learnt in tuning is still in force.
    assert np.ptp(idata.sample_stats["beta"][0].values) == 0
    assert np.ptp(idata.sample_stats["scaling"][0].values) == 0


@pytest.mark.parametrize("name", stored_runs.RUNS)
@pytest.mark.parametrize("version", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3))])
def test_every_kind_of_run_opens_and_extends(version, name, tmp_path, caplog):
    folder = unpacked(version, name, tmp_path)
    assert (saved(folder, 0), saved(folder, 1)) == (TUNE + DRAWS, STOPPED_AT)
    stored = draws_in(folder)
    loaded = pcn.load(folder).posterior
    for variable, draws in stored.items():
        xr.testing.assert_equal(loaded[variable], draws[:1])
    with caplog.at_level(logging.WARNING, logger="pymc"):
        idata = pcn.sample(60, checkpoint=folder, **stored_runs.arguments(name))
    for variable in stored.data_vars:
        draws = idata.posterior[variable].values
        np.testing.assert_array_equal(draws[0, :DRAWS], stored[variable][0])
        assert np.isfinite(draws).all() and (np.ptp(draws[:, DRAWS:], axis=1) > 0).all()
    assert ("tunes again" in caplog.text) == (version == 1)
    assert json.loads((folder / "pymc_pcn.json").read_text())["version"] == VERSION


@pytest.mark.parametrize("name", ["low_rank", "moments", "online_fisher", "log_likelihood_alone"])
def test_a_chain_that_had_finished_tuning_keeps_what_it_learnt(name, tmp_path, caplog):
    path = unpacked(1, name, tmp_path) / "state" / "chain-0.npz"
    old = codec.load(path)["state"]["steps"][0]["declared"]["chain"]
    step = stored_runs.arguments(name)["step"]
    step.chain = old
    assert (step.reference.variances != 1).any() and "tunes again" not in caplog.text
    assert (
        step.chain["cache"]["state"]["tuned"]["step_size"]["beta"]
        == old["tuner"]["step_size"]["beta"]
    )


def edit_caches(folder, edit):
    for path in (folder / "state").glob("chain-*.npz"):
        tree = codec.load(path)
        chain = tree["state"]["steps"][0]["declared"]["chain"]
        chain["cache"] = edit(chain["cache"])
        codec.save(path, tree)


@pytest.mark.parametrize(
    "edit",
    [
        lambda cache: {"version": saving.CACHE_VERSION + 1, "reading": "of another kind"},
        lambda cache: cache | {"state": cache["state"] | {"new": 1}},
    ],
    ids=["unknown version", "unknown field"],
)
def test_a_cache_that_cannot_be_read_costs_tuning_but_no_draw(edit, tmp_path, caplog):
    folder = unpacked(VERSION, "hyperparameters", tmp_path)
    stored = draws_in(folder)
    edit_caches(folder, edit)
    idata = pcn.sample(2 * DRAWS, checkpoint=folder, **stored_runs.arguments("hyperparameters"))
    assert caplog.text.count("tunes again") == 2
    np.testing.assert_array_equal(idata.posterior["f"][0, :DRAWS], stored["f"][0])
    assert (idata.sample_stats["n_active"] > 0).all() and idata.posterior["ell"].std("draw").all()


def another_split(monkeypatch):
    monkeypatch.setattr(survey.Survey, "_scaling", lambda *_: set())


def another_field(monkeypatch):
    monkeypatch.setattr("pymc_pcn.reading.affine.cut.MAX_TERMS", 0)


def leave_to_nuts(monkeypatch):
    monkeypatch.setattr(auto, "_obstacle", lambda *_: "of some rule")


def leave_to_pymc(monkeypatch):
    leave_to_nuts(monkeypatch)
    monkeypatch.setattr(survey.Survey, "calls_solver", True)


@pytest.mark.filterwarnings("ignore:.*left to PyMC")
@pytest.mark.parametrize("is_first", [True, False], ids=["then", "now"])
@pytest.mark.parametrize("change", [another_split, another_field, leave_to_nuts, leave_to_pymc])
def test_a_release_that_splits_the_model_otherwise_goes_on(change, is_first, tmp_path, caplog):
    def sample(draws, is_changed):
        with pytest.MonkeyPatch.context() as monkeypatch, pm.Model():
            if is_changed:
                change(monkeypatch)
            f = pm.math.exp(pm.Normal("v", 0, 0.3)) * pm.Normal("z", shape=6)
            pm.Poisson("y", pm.math.exp(f[[0, 0, 1, 2, 3]]), observed=[1, 3, 6, 4, 0])
            options = {
                "tune": 10,
                "chains": 1,
                "random_seed": 1,
                "quiet": True,
            } | stored_runs.PYTHON
            step = pcn.auto(**stored_runs.PYTHON)
            return (
                pcn.sample(draws, step=step, checkpoint=tmp_path, **options).posterior["z"].load()
            )

    first, second = sample(5, is_first), sample(15, not is_first)
    xr.testing.assert_equal(second[:, :5], first)
    assert second[:, 5:].std("draw").all()
    assert ("tunes again" in caplog.text) == (change is another_field)


def test_auto_resumes_behind_a_compound_step(tmp_path):
    with pm.Model():
        counts = [pm.Poisson(name, 2) for name in "ab"]
        pm.Normal("y", pm.Normal("f", shape=6) + counts[0] - counts[1], observed=np.ones(6))
        options = {"tune": 5, "chains": 1, "quiet": True, "checkpoint": tmp_path}
        for draws in (5, 10):
            steps = [pm.Metropolis(counts, **stored_runs.PYTHON), pcn.auto(**stored_runs.PYTHON)]
            idata = pcn.sample(draws, step=steps, **options)
    assert idata.sample_stats["beta"].shape == (1, 10)


def test_a_default_step_takes_the_variables_that_it_took_then(tmp_path):
    folder = unpacked(1, "walk_left_to_nuts", tmp_path)
    arguments = stored_runs.arguments("walk_left_to_nuts")
    assert "walk" in arguments["step"].var_names
    idata = pcn.sample(2 * DRAWS, checkpoint=folder, **arguments)
    assert (idata.sample_stats["n_steps"] > 0).all()


@pytest.mark.parametrize(
    ("version", "change", "is_rounding"), [(1, 1e-4, True), (1, 0.2, False), (2, 1e-4, False)]
)
def test_only_a_basis_of_format_1_may_have_changed_by_rounding(
    version, change, is_rounding, tmp_path, monkeypatch
):
    folder = unpacked(version, "low_rank", tmp_path)
    before = contents(folder)
    monkeypatch.setattr(stored_runs.field, "__defaults__", (0.4 * (1 + change),))
    arguments = stored_runs.arguments("low_rank")
    if is_rounding:
        assert pcn.sample(2 * DRAWS, checkpoint=folder, **arguments).posterior.sizes["draw"] == 20
    else:
        with pytest.raises(CheckpointError, match="different model"):
            pcn.sample(2 * DRAWS, checkpoint=folder, **arguments)
        assert contents(folder) == before


def test_the_record_has_the_documented_keys_and_no_others(tmp_path):
    page = (FIXTURES.parents[1] / "docs" / "checkpoint-format.md").read_text(encoding="utf-8")
    arguments = stored_runs.arguments("hyperparameters_moments")
    step = arguments["step"]
    step.step(arguments["model"].initial_point())
    assert [key for key in [*step.chain, "version"] if f"`{key}`" not in page] == []
    folder = unpacked(VERSION, "hyperparameters_moments", tmp_path)
    stored = codec.load(folder / "state/chain-1.npz")["state"]["steps"][0]["declared"]["chain"]
    assert list(stored) == list(step.chain)

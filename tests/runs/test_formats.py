"""What a released version stored opens whole, and goes on."""

import json
import logging
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pymc_pcn as pcn
from pymc_pcn.engine import record
from pymc_pcn.runs import CheckpointError, codec
from pymc_pcn.runs.checkpoint import VERSION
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
@pytest.mark.parametrize("version", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_every_kind_of_run_opens_and_extends(version, name, tmp_path, caplog):
    folder = unpacked(version, name, tmp_path)
    assert (saved(folder, 0), saved(folder, 1)) == (TUNE + DRAWS, STOPPED_AT)
    stored = draws_in(folder)
    with caplog.at_level(logging.WARNING, logger="pymc"):
        idata = pcn.sample(60, checkpoint=folder, **stored_runs.arguments(name))
    for variable in stored.data_vars:
        draws = idata.posterior[variable].values
        np.testing.assert_array_equal(draws[0, :DRAWS], stored[variable][0])
        assert np.isfinite(draws).all() and (np.ptp(draws[:, DRAWS:], axis=1) > 0).all()
    assert version > 1 or "tunes again" in caplog.text
    assert json.loads((folder / "pymc_pcn.json").read_text())["version"] == VERSION


@pytest.mark.parametrize("name", ["low_rank", "moments", "online_fisher", "log_likelihood_alone"])
def test_a_chain_that_had_finished_tuning_keeps_what_it_learnt(name, tmp_path, caplog):
    path = unpacked(1, name, tmp_path) / "state" / "chain-0.npz"
    old = codec.load(path)["state"]["steps"][0]["declared"]["chain"]
    step = stored_runs.arguments(name)["step"]
    step.chain = old
    assert (step.reference.variances != 1).any() and "tunes again" not in caplog.text
    assert step.chain["step_size"]["beta"] == old["tuner"]["step_size"]["beta"]


def test_scratch_state_of_another_release_costs_tuning_but_no_draw(tmp_path, monkeypatch, caplog):
    folder = unpacked(VERSION, "low_rank", tmp_path)
    stored = draws_in(folder)
    monkeypatch.setattr(record, "TUNING_VERSION", record.TUNING_VERSION + 1)
    idata = pcn.sample(2 * DRAWS, checkpoint=folder, **stored_runs.arguments("low_rank"))
    assert caplog.text.count("tunes again") == 1
    np.testing.assert_array_equal(idata.posterior["f"][0, :DRAWS], stored["f"][0])
    assert (idata.sample_stats["n_active"] > 0).all()


def test_a_default_step_takes_the_variables_that_it_took_then(tmp_path):
    folder = unpacked(1, "walk_left_to_nuts", tmp_path)
    arguments = stored_runs.arguments("walk_left_to_nuts")
    assert "walk" in arguments["step"].var_names
    idata = pcn.sample(2 * DRAWS, checkpoint=folder, **arguments)
    assert (idata.sample_stats["n_steps"] > 0).all()


@pytest.mark.parametrize(("change", "is_rounding"), [(1e-4, True), (0.2, False)])
def test_a_basis_may_have_changed_by_rounding_since(change, is_rounding, tmp_path, monkeypatch):
    folder = unpacked(1, "low_rank", tmp_path)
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
    def keys(tree):
        for key, value in tree.items():
            yield key
            if isinstance(value, dict) and key not in ("values", "stats", "state"):
                yield from keys(value)

    page = (FIXTURES.parents[1] / "docs" / "checkpoint-format.md").read_text(encoding="utf-8")
    arguments = stored_runs.arguments("hyperparameters_moments")
    step, point = arguments["step"], arguments["model"].initial_point()
    for _ in range(60):
        point, _ = step.step(point)
    assert [key for key in keys(step.chain) if f"`{key}`" not in page] == []
    stored = codec.load(
        unpacked(VERSION, "hyperparameters_moments", tmp_path) / "state/chain-1.npz"
    )
    assert list(keys(stored["state"]["steps"][0]["declared"]["chain"])) == list(keys(step.chain))

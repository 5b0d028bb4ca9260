"""`load` opens a stored run with no model."""

import os

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_pcn as pcn
from pymc_pcn.runs import CheckpointError
from pymc_pcn.runs.checkpoint import Checkpoint, open_checkpoint
from tests.runs.support import INTERPRETED, Walk, assert_same, contents, run, walk

DAYS = pd.date_range("2020-01-01", periods=3)


def labelled(days=DAYS):
    with pm.Model(coords={"day": days, "site": ["north", "süd"]}) as model:
        x = pm.Normal("x", dims="day")
        pm.Deterministic("table", x[:, None] * pm.Data("scale", [1.0, 2.0]), dims=("day", "site"))
        pm.Normal("y", x, observed=[0.1, 0.2, 0.3], dims="day")
        return model, Walk([x])


@pytest.mark.parametrize(
    "options",
    [{}, {"discard_tuned_samples": False}, {"var_names": ["x"], "moments": ["table"]}],
    ids=str,
)
def test_a_finished_run_is_what_sample_returned(options, tmp_path):
    expected = run(*labelled(), checkpoint=tmp_path, compile_kwargs=INTERPRETED, **options)
    before = contents(tmp_path)
    loaded = pcn.load(tmp_path)
    assert type(loaded) is type(expected) and contents(tmp_path) == before
    assert_same(loaded, expected)
    xr.testing.assert_identical(loaded.posterior["x"], expected.posterior["x"])
    assert loaded.posterior.attrs == expected.posterior.attrs


def test_labels_that_are_python_objects_come_back_as_text(tmp_path):
    run(*labelled(pd.period_range("2020-01", periods=3, freq="M")), checkpoint=tmp_path)
    assert pcn.load(tmp_path).posterior["day"].values.tolist() == ["2020-01", "2020-02", "2020-03"]


def test_a_date_keeps_its_time_zone(tmp_path):
    days = DAYS.tz_localize("Europe/Paris")
    options = {"coords": {"day": days}, "dims": {"x": ["day"]}}
    run(*walk(), checkpoint=tmp_path, idata_kwargs=options)
    assert pd.Timestamp(str(pcn.load(tmp_path).posterior["day"].values[0])) == days[0]


def stopped(folder, chain, iteration, monkeypatch):
    """Three chains of 15 draws of tuning and 20 after it, one after the other."""
    append = Checkpoint.append

    def stop(self, batch):
        append(self, batch)
        if (batch.chain, batch.stop) == (chain, iteration):
            raise KeyboardInterrupt

    options = {"chains": 3, "moments": ["x"], "discard_tuned_samples": False}
    whole = run(*walk(), **options)
    monkeypatch.setattr(Checkpoint, "append", stop)
    with pytest.raises(KeyboardInterrupt):
        run(*walk(), checkpoint=folder, checkpoint_interval=0, **options)
    return whole


def test_an_unfinished_run_has_the_draws_that_its_chains_share(tmp_path, monkeypatch, caplog):
    whole = stopped(tmp_path, 1, 22, monkeypatch).posterior["x"]
    xr.testing.assert_equal(pcn.load(tmp_path).posterior["x"], whole[:2, :7])
    assert "{0: 20, 1: 7, 2: 0}" in caplog.text
    xr.testing.assert_equal(pcn.load(tmp_path, chains=[0]).posterior["x"], whole[:1])
    second = pcn.load(tmp_path, chains=[1])
    xr.testing.assert_equal(second.posterior["x"], whole[1:2, :7])
    xr.testing.assert_allclose(
        second.posterior_moments["x_chain_mean"], whole[1:2, :7].mean("draw")
    )


def test_a_run_that_is_still_tuning_has_only_its_warm_up(tmp_path, monkeypatch, caplog):
    whole = stopped(tmp_path, 0, 9, monkeypatch)
    assert not hasattr(pcn.load(tmp_path), "posterior") and "unfinished" in caplog.text
    loaded = pcn.load(tmp_path, chains=[0]).warmup_posterior["x"]
    xr.testing.assert_equal(loaded, whole.warmup_posterior["x"][:1, :9])


def test_it_reads_a_folder_that_a_run_is_using(tmp_path):
    expected = run(*walk(), checkpoint=tmp_path)
    with open_checkpoint(tmp_path):
        assert_same(pcn.load(str(tmp_path)), expected)


def test_what_it_refuses(tmp_path):
    for folder in (tmp_path / "missing", tmp_path):
        with pytest.raises(CheckpointError, match="holds no run"):
            pcn.load(folder)
    assert not os.listdir(tmp_path)
    run(*walk(), checkpoint=tmp_path)
    for chains in (0, [], [2], [0, 0], "0"):
        with pytest.raises(ValueError, match=r"distinct ones of \[0, 1\]"):
            pcn.load(tmp_path, chains=chains)
    chunk = tmp_path / "draws.zarr" / "posterior" / "x" / "1.0.0"
    chunk.write_bytes(np.zeros(chunk.stat().st_size, np.uint8).tobytes())
    with pytest.raises(CheckpointError, match="damaged"):
        pcn.load(tmp_path)

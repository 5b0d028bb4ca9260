"""`pymc_pcn.sample` gives what `pm.sample` gives, from draws that stay on disk."""

import logging
import pickle
import shutil
import tracemalloc
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_pcn as pcn
from pymc_pcn.compat import step_methods
from pymc_pcn.runs import codec, draws, lazy_result
from pymc_pcn.runs import sampler as sampling
from tests.runs.support import (
    INTERPRETED,
    QUIET,
    assert_same,
    contents,
    run,
    small_model,
    small_steps,
    walk,
)


@pytest.fixture(autouse=True)
def interpreted():
    with pytensor.config.change_flags(**INTERPRETED):
        yield


@pytest.fixture(scope="module")
def small():
    with pytensor.config.change_flags(**INTERPRETED):
        model = small_model()
        return model, small_steps(model)


def test_same_result_as_pm_sample(small, tmp_path):
    options = {"discard_tuned_samples": False, "initvals": {"noise": 0.5}}
    ours = run(*small, checkpoint=tmp_path / "run", **options)
    model = small[0]
    common = {"tune": 15, "chains": 2, "cores": 1, "random_seed": 5, **QUIET}
    theirs = pm.sample(20, step=small_steps(model), model=model, **common, **options)
    assert type(ours) is type(theirs)
    assert_same(ours, theirs)
    assert ours.posterior.attrs.keys() == theirs.posterior.attrs.keys()
    assert az.summary(ours).equals(az.summary(theirs))
    ours.to_netcdf(tmp_path / "result.nc")
    back = az.from_netcdf(tmp_path / "result.nc")
    np.testing.assert_array_equal(back.posterior["f"], theirs.posterior["f"])


def test_a_lazy_result_serves_pymc(small, tmp_path):
    idata = pickle.loads(pickle.dumps(run(*small, 4, checkpoint=tmp_path)))
    options = {"model": small[0], "var_names": ["y"], "random_seed": 0, "progressbar": False}
    lazy = pm.sample_posterior_predictive(idata, **options).posterior_predictive["y"]
    loaded = pm.sample_posterior_predictive(run(*small, 4), **options).posterior_predictive["y"]
    xr.testing.assert_equal(lazy, loaded)


def test_nuts_by_default(tmp_path):
    model, _ = walk()
    options = {"tune": 5, "chains": 2, "cores": 1, "random_seed": 1, "model": model, **QUIET}
    theirs = pm.sample(12, nuts_sampler="pymc", **options)
    pcn.sample(6, checkpoint=tmp_path, **options)
    assert_same(pcn.sample(12, checkpoint=tmp_path, **options), theirs)


@pytest.mark.parametrize(
    "kind",
    [
        partial(pm.DEMetropolisZ, S=np.ones(1)),
        # So strict that most draws diverge: PyMC's state leaves out their count.
        partial(pm.NUTS, Emax=1e-4, max_treedepth=3),
        pm.HamiltonianMC,
        pm.Slice,
    ],
)
def test_other_steps_of_pymc_resume_exactly(kind, tmp_path):
    with pm.Model() as model:
        x, c = pm.Normal("x"), pm.Categorical("c", [0.2, 0.3, 0.5])
        step = [kind([x]), pm.CategoricalGibbsMetropolis([c])]
    for count in (0, 4):
        run(model, step, count, checkpoint=tmp_path)
    assert_same(run(model, step, 9, checkpoint=tmp_path), run(model, step, 9))


def test_extending_and_asking_for_fewer(tmp_path):
    whole = run(*walk(), 70)
    run(*walk(), 3, checkpoint=tmp_path)
    assert_same(run(*walk(), 70, checkpoint=tmp_path), whole)
    before = contents(tmp_path)
    fewer = run(*walk(), 10, checkpoint=tmp_path)
    np.testing.assert_array_equal(fewer.posterior["x"], whole.posterior["x"][:, :10])
    assert contents(tmp_path) == before


@pytest.mark.parametrize("seed", [None, np.random.default_rng(3), [1, 2]])
def test_seed_tune_and_chains_come_from_the_checkpoint(seed, tmp_path):
    model, step = walk()
    first = run(model, step, 4, checkpoint=tmp_path / "a", random_seed=seed, chains=3, tune=0)
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    a = pcn.sample(8, step=step, model=model, checkpoint=tmp_path / "a", cores=1, **QUIET)
    b = run(model, step, 8, checkpoint=tmp_path / "b", random_seed=seed, chains=3, tune=0)
    assert_same(a, b)
    np.testing.assert_array_equal(a.posterior["x"][:, :4], first.posterior["x"])


def test_moments_of_a_field_that_is_not_stored(small, tmp_path):
    field = run(*small).posterior["f"]
    run(*small, 7, var_names=["total"], checkpoint=tmp_path)
    lean = run(*small, var_names=["total"], checkpoint=tmp_path)
    assert list(lean.posterior.data_vars) == ["total"]
    moments = lean.posterior_moments
    xr.testing.assert_allclose(moments["f_mean"], field.mean(["chain", "draw"]), rtol=1e-12)
    xr.testing.assert_allclose(moments["f_sd"], field.std(["chain", "draw"], ddof=1), rtol=1e-12)
    xr.testing.assert_allclose(moments["f_chain_mean"], field.mean("draw"), rtol=1e-12)
    assert_same(lean, run(*small, var_names=["total"]))
    lean.to_netcdf(tmp_path / "result.nc")


def test_moments_by_name_with_nothing_stored(small):
    only = run(*small, var_names=[], moments=["noise"], compute_convergence_checks=True)
    assert not step_methods.result_groups(only).get("posterior")
    expected = run(*small).posterior["noise"].mean()
    np.testing.assert_allclose(only.posterior_moments["noise_mean"], expected)


def test_idata_kwargs(small):
    kwargs = {
        "log_likelihood": True,
        "include_transformed": True,
        "coords": {"mode": [10, 20, 30]},
        "dims": {"f_coeffs": ["mode"]},
    }
    idata = run(*small, idata_kwargs=kwargs)
    assert idata.log_likelihood["y"].dims == ("chain", "draw", "site")
    assert list(idata.posterior["f_coeffs"]["mode"]) == [10, 20, 30]
    np.testing.assert_allclose(np.exp(idata.posterior["noise_log__"]), idata.posterior["noise"])


def test_zarr_reads_the_draws(small, tmp_path, monkeypatch):
    monkeypatch.setattr(draws, "CHUNK_BYTES", 100)
    run(*small, 5, checkpoint=tmp_path, discard_tuned_samples=False)
    idata = run(*small, checkpoint=tmp_path, discard_tuned_samples=False)
    for group in ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"):
        stored = xr.open_zarr(tmp_path / "draws.zarr", group=group, chunks=None)
        assert set(stored.variables) == set(idata[group].variables)
        for name in stored.data_vars:
            xr.testing.assert_equal(stored[name], idata[group][name])
            assert stored[name].dtype == idata[group][name].dtype


def test_awkward_names_and_shapes(tmp_path):
    model, step = walk()
    with model:
        pm.Deterministic("X", 2 * model["x"])
        pm.Deterministic("a::β?", model["x"] > 0)
        pm.Deterministic("none", model["x"][:0])
    idata = run(model, step, checkpoint=tmp_path)
    np.testing.assert_array_equal(idata.posterior["X"], 2 * idata.posterior["x"].values)
    np.testing.assert_array_equal(idata.posterior["a::β?"], idata.posterior["x"].values > 0)
    assert idata.posterior["none"].values.shape == (2, 20, 0)
    folders = [path.name.casefold() for path in (tmp_path / "draws.zarr/posterior").iterdir()]
    assert len(folders) == len(set(folders))


@pytest.mark.parametrize(
    "index",
    [
        np.s_[1, 7, 2, 3],
        np.s_[:, ::-3],
        np.s_[0, [19, 2, 2, 11], :, [3, 0]],
        np.s_[:, 5:5],
        np.s_[::-1, -1, 1:],
    ],
)
def test_lazy_indexing(index, tmp_path, monkeypatch):
    monkeypatch.setattr(draws, "CHUNK_BYTES", 400)
    monkeypatch.setattr(lazy_result, "_BLOCK_BYTES", 300)
    model, step = walk(shape=(3, 4))
    lazy = run(model, step, checkpoint=tmp_path).posterior["x"]
    xr.testing.assert_equal(lazy[index], run(model, step).posterior["x"][index])


@pytest.mark.slow
def test_allocations_are_flat_in_the_number_of_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "BATCH_BYTES", 2**18)
    monkeypatch.setattr(draws, "CHUNK_BYTES", 2**18)
    monkeypatch.setattr(lazy_result, "CHECKED_VALUES", 2**11)
    model, step = walk(shape=(128, 128))

    def peak(count):
        tracemalloc.start()
        run(model, step, count, checkpoint=tmp_path / str(count), compute_convergence_checks=True)
        bytes_at_peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return bytes_at_peak

    peak(100)  # imports
    added = 2 * 200 * 128**2 * 8
    assert peak(300) - peak(100) < 0.01 * added


def test_convergence_warnings_for_stored_functionals(caplog):
    model, step = walk()
    with model:
        pm.Deterministic("total", model["x"].sum())
    with caplog.at_level(logging.INFO, "pymc"):
        run(model, step, 100, var_names=["total"], compute_convergence_checks=True)
    assert "effective sample size per chain is smaller" in caplog.text


def test_state_survives_with_its_types_and_bits(tmp_path):
    tree = {
        "numbers": [2**127 + 1, 0.1, -0.0, float("inf"), float("nan"), True, None, "β"],
        "numpy": (np.float32(0.1), np.float64("nan"), np.int64(3), np.True_, np.array(2.5)),
        "array": {"array": np.asfortranarray(np.arange(6.0).reshape(2, 3)), "": np.zeros((0, 2))},
    }
    codec.save(tmp_path / "state.npz", tree)
    back = codec.load(tmp_path / "state.npz")
    assert repr(back) == repr(tree)
    assert back["array"]["array"].flags.f_contiguous
    with pytest.raises(TypeError, match=r"cannot store state\.odd, a set"):
        codec.save(tmp_path / "state.npz", {"odd": {1}})


@pytest.mark.parametrize(
    ("kwargs", "error", "message"),
    [
        ({"target_accept": 0.9}, TypeError, r"take 'target_accept'.*PCN_MV\(target_accept="),
        ({"substeps": 4}, TypeError, r"PCN_MV\(substeps="),
        ({"nuts_sampler": "nutpie"}, TypeError, "Only PyMC's own NUTS"),
        ({"return_inferencedata": False}, TypeError, "use pm.sample"),
        ({"idata_kwargs": {"prior": {}}}, TypeError, "does not take .'prior'"),
        ({"executor": "slurm"}, TypeError, "Executor or a dask"),
        ({"var_names": ["w"]}, ValueError, "which the model lacks"),
        ({"draws": 1e3}, ValueError, "`draws` must be an integer"),
        ({"chains": 0}, ValueError, "`chains` must be an integer"),
        ({"checkpoint_interval": -1}, ValueError, "0 or more seconds"),
    ],
)
def test_bad_arguments(kwargs, error, message, tmp_path):
    with pytest.raises(error, match=message):
        run(*walk(), checkpoint=tmp_path / "run", **kwargs)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("initvals", "message"),
    [
        ({"f": np.ones(5)}, r"'f', which is not a free.*values to \['f_coeffs'\]"),
        ([{"f_coeffs": np.ones(3)}, {"total": 1.0}], "'total', which is not a free"),
        ({"y": np.ones(5)}, "'y', which is not a free.*Choose from"),
        ({"shift": 1.0}, "'shift', which is not a free"),
        ({"nois": 1.0}, "'nois', which is not a free.*'noise'"),
    ],
)
def test_initvals_that_would_be_ignored(small, initvals, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        run(*small, initvals=initvals, checkpoint=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_initvals_by_variable_and_on_the_model():
    model = small_model()
    with pytest.raises(ValueError, match="'f', which is not a free"):
        run(model, None, initvals={model["f"]: np.ones(5)})
    model.set_initval(model["f"], np.ones(5))
    with pytest.raises(ValueError, match="'f', which is not a free"):
        run(model, None)


def test_initvals_may_be_a_whole_point(small):
    free = {small[0]["f_coeffs"]: np.ones(3), "noise_log__": np.array(0.0)}
    whole = free | {"f": np.ones(5), "total": 5.0}
    assert_same(run(*small, initvals=[whole, None]), run(*small, initvals=[free, None]))


@pytest.mark.slow
def test_progress_in_a_notebook_without_ipywidgets():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    code = (
        "import sys, time; sys.modules['ipywidgets'] = None\n"
        "from tests.runs.support import run, walk\n"
        "run(*walk(lambda: time.sleep(0.02)), progressbar=True);"
    )
    notebook, shown = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)]), []

    class Client(nbclient.NotebookClient):
        def process_message(self, msg, *args):
            shown.append(msg["content"].get("data", {}).get("text/plain", ""))
            return super().process_message(msg, *args)

    Client(notebook, resources={"metadata": {"path": Path(__file__).parents[2]}}).execute()
    outputs = notebook.cells[0].outputs
    (bars,) = [output["data"]["text/plain"] for output in outputs if "data" in output]
    assert "Chain 1: done" in bars and "ipywidgets" not in str(outputs)
    assert any("Chain 0: done" in text and "Chain 1: done" not in text for text in shown)


def test_runs_that_could_not_resume_are_refused(tmp_path):
    model, step = walk()
    with pytest.raises(ValueError, match="moves all chains together"):
        run(model, pm.DEMetropolis(model=model))
    with model:
        pm.Deterministic("noisy", model["x"] + pm.Normal.dist())
    with pytest.raises(ValueError, match="random numbers of its own"):
        run(model, step, checkpoint=tmp_path)

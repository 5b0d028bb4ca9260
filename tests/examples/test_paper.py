import json

import numpy as np
import pytest

import pymc_pcn as pcn
from examples import classification
from examples.diagnostics import effective_size
from examples.paper import darcy, gaussian, logistic
from examples.paper.chains import Length, field_ess, run_chain


def rows_of(path):
    lines = [line for line in path.read_text(encoding="utf-8").splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def assert_small_pictures(folder, names):
    assert {path.stem for path in folder.glob("*.png")} == names
    assert all(5_000 < path.stat().st_size < 200_000 for path in folder.glob("*.png"))


@pytest.mark.parametrize("name, shape, ones", [("pima", (532, 7), 177), ("ripley", (250, 2), 125)])
def test_rdatasets_are_standardised(name, shape, ones):
    X, y, _, _ = classification.load(name)
    assert X.shape == shape and y.sum() == ones
    np.testing.assert_allclose(X.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(X.std(axis=0, ddof=1), 1)


def test_loading_from_a_folder(tmp_path):
    with pytest.raises(ValueError, match="--data DIR"):
        classification.load("heart")
    with pytest.raises(FileNotFoundError, match=r"heart\.csv"):
        classification.load("heart", tmp_path)
    (tmp_path / "heart.csv").write_text("x1,y\n1,0\n2,1\n3,1\n")
    (tmp_path / "hyperparameters.csv").write_text("dataset,lengthscale,variance\nheart,2,5\n")
    dataset = classification.load("heart", tmp_path)
    assert dataset.X.ravel().tolist() == [-1, 0, 1] and dataset.y.tolist() == [0, 1, 1]
    assert (dataset.variance, dataset.lengthscale) == (5, 2)


def test_auxiliary_step_is_that_of_a_mode_with_unit_variance():
    assert logistic.auxiliary_steps(0.6, 1.0) == pytest.approx((0.5, 0.6))
    assert logistic.auxiliary_steps(0.6, 6.0) == pytest.approx((3.0, np.sqrt(0.84)))


@pytest.mark.slow
def test_gaussian_oracle_is_the_posterior():
    model, basis, oracle = gaussian.build_model(seed=0)
    step = pcn.PCN_MV(reference=oracle, adaptation="fixed", beta=1, substeps=1, model=model)
    run = run_chain(model, step, Length(1100, 100, 300), seed=0)
    assert run.acceptance == pytest.approx(1, abs=1e-6)
    assert len(run.draws) == 1000 and len(run.chunk_seconds) == 3
    ess, by_chunk = field_ess(run, basis)
    assert ess == pytest.approx(np.median(effective_size(basis.apply(run.draws))), rel=1e-3)
    assert by_chunk.shape == (3,)


@pytest.mark.slow
def test_gaussian_quick(tmp_path):
    gaussian.main(["--quick", "--out", str(tmp_path)])
    rows = rows_of(tmp_path / "gaussian.md")[2:]
    ess = {row[0]: float(row[1].replace(",", "")) for row in rows}
    assert len(ess) == 11
    assert ess["pCN_MV, oracle"] > 10 * ess["pCN_MV, no adaptation"]
    assert_small_pictures(tmp_path, {"gaussian-adaptation", "gaussian-chunks"})


@pytest.mark.slow
def test_darcy_quick(tmp_path):
    darcy.main(["--quick", "--out", str(tmp_path)])
    rows = rows_of(tmp_path / "darcy.md")
    assert ["The paper's", "36.4", "161", "4.43"] in rows
    (acceptance,) = (row[1:3] for row in rows if row[0] == "Acceptance rate")
    assert all(0.1 < float(rate) < 0.4 for rate in acceptance)
    assert_small_pictures(tmp_path, {"darcy-fields", "darcy-traces"})


@pytest.mark.slow
def test_logistic_quick_runs_in_parts(tmp_path):
    arguments = ["--quick", "--out", str(tmp_path)]
    logistic.main([*arguments, "--samplers", "pCN"])
    (first,) = (tmp_path / "cells").iterdir()
    first.write_text(json.dumps(json.loads(first.read_text()) | {"ess": 2718}))
    logistic.main(arguments)
    rows = [row for row in rows_of(tmp_path / "logistic.md") if row[0] in logistic.SAMPLERS]
    assert len(rows) == 3 * 6
    assert rows[0][-1] == "2,718 / 1,359 (2.00)"  # the finished run was kept
    assert all("not run" in row[1] and "not run" not in row[-1] for row in rows)
    assert_small_pictures(tmp_path, {"logistic-chunks"})


@pytest.mark.slow
def test_demo_prints_its_diagnostics(capsys):
    classification.main(["--cores", "1", "--draws", "300", "--tune", "300"])
    (line,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("R-hat"))
    assert float(line.split()[-1]) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pCN_MV", "pCNL_V"])  # the two that it introduces
def test_ripley_matches_the_papers_table(sampler):
    cell = logistic.measure(classification.load("ripley"), sampler)
    ratio = cell["ess"] / logistic.PAPER_ESS[sampler][classification.DATASETS.index("ripley")]
    print(f"{sampler}: {ratio:.2f} of the paper's ESS, final β {cell['beta']:.3f}")
    assert 0.65 < ratio < 1.5

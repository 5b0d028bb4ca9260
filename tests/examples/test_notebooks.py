import re

import pytest

nbformat = pytest.importorskip("nbformat")
runner = pytest.importorskip("examples.notebooks.__main__")

each_notebook = pytest.mark.parametrize("path", runner.NOTEBOOKS.values(), ids=runner.NOTEBOOKS)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures_in(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs_of(notebook))


def text_of(notebook):
    return "".join(output.get("text", "") for output in outputs_of(notebook))


@each_notebook
def test_stored_executed_small_and_clean(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert pictures_in(notebook) and path.stat().st_size < 250_000
    for output in outputs_of(notebook):
        assert output.get("name") == "stdout" or "image/png" in output.get("data", {})
    assert not re.search(r"(?<!\w)/\w+/|\x1b|\r", text_of(notebook))  # paths, progress bars
    assert set(notebook.metadata) == {"kernelspec", "language_info"}


@pytest.mark.slow
@each_notebook
def test_runs_and_is_healthy(path):
    notebook, messages = runner.execute(path)
    assert pictures_in(notebook) == pictures_in(nbformat.read(path, as_version=4))
    assert "No problems found." in text_of(notebook)
    ours = re.findall(r"pymc_pcn\S*\.py:\d+: \w*Warning: (.*)", messages)
    # A rejected proposal may stray past a grid basis's padding, as the counts notebook explains.
    assert not [warning for warning in ours if "was evaluated at parameters" not in warning]

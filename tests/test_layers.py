"""Imports point one way, and the numerical layers know nothing of PyMC."""

import ast
from pathlib import Path

import pytest

import pymc_pcn

PACKAGE = Path(pymc_pcn.__file__).parent
# A layer may import only those after it.
LAYERS = [
    *("runs", "plots", "health", "convergence", "results"),
    *("steps", "model", "adaptation", "kernels", "bases", "threads"),
]
SOURCES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would escape this check"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    paths = [path for path in SOURCES if path.relative_to(PACKAGE).parts[0].split(".")[0] == layer]
    assert paths
    for path in paths:
        for name in imported_by(path):
            top, second, *_ = [*name.split("."), ""]
            if top == "pymc_pcn":
                assert second in LAYERS[LAYERS.index(layer) :], f"{path.name} imports {name}"
            elif top in ("pymc", "pytensor"):
                assert layer not in ("adaptation", "kernels"), f"{path.name} imports {name}"


def test_every_file_belongs_to_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].split(".")[0] for path in SOURCES} == set(LAYERS)

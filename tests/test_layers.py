"""Imports point one way, the engine knows nothing of PyMC, and private names are in one place."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pymc_pcn"
# The table of docs/architecture.md. A folder may import only those after it.
ROWS = re.findall(
    r"^\| `(\w+)/` \|.*\| (yes|no) \|$",
    (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"),
    re.M,
)
LAYERS = [name for name, _ in ROWS]
SOURCES = [path for path in sorted(PACKAGE.rglob("*.py")) if path.parent != PACKAGE]


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would escape this check"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(("layer", "knows_pymc"), ROWS)
def test_imports_point_down(layer, knows_pymc):
    for path in (PACKAGE / layer).rglob("*.py"):
        for name in imported_by(path):
            top, second, *_ = [*name.split("."), ""]
            if top == "pymc_pcn":
                assert second in LAYERS[LAYERS.index(layer) :], f"{path.name} imports {name}"
            elif top in ("pymc", "pytensor"):
                assert knows_pymc == "yes", f"{path.name} imports {name}"
                assert layer == "compat" or "._" not in name, f"{path.name} imports {name}"


def test_every_file_belongs_to_a_layer_and_has_a_name_of_its_own():
    assert {path.relative_to(PACKAGE).parts[0] for path in SOURCES} == set(LAYERS)
    names = [path.name for path in SOURCES if path.name != "__init__.py"]
    assert len(set(names)) == len(names)


def test_private_attributes_of_pymc_and_pytensor_are_in_compat():
    private = re.compile(r"_factor_list|\.container\b|\.vm\b|_state_class|_progressbar|\b[LR]_op\b")
    for path in SOURCES:
        assert path.parent.name == "compat" or not private.search(path.read_text("utf-8")), path


def test_the_engines_tests_import_no_pymc():
    modules = [
        f"tests.{path.parent.name}.{path.stem}"
        for folder in ("engine", "moves", "references", "numerics")
        for path in (ROOT / "tests" / folder).glob("test_*.py")
    ]
    script = (
        f"import sys; sys.modules.update(pymc=None, pytensor=None); import {', '.join(modules)}"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_only_the_tests_of_examples_import_them():
    for path in (ROOT / "tests").rglob("*.py"):
        tops = {name.split(".")[0] for name in imported_by(path)}
        assert path.parent.name == "examples" or "examples" not in tops, path

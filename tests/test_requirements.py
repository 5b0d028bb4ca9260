"""The declared requirements admit no release that is known not to work."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
ALLOWED = {each.name: each.specifier for each in map(Requirement, PROJECT["dependencies"])}


def test_the_pymc_that_does_not_cap_arviz_is_excluded():
    assert "5.28.0" not in ALLOWED["pymc"] and "5.28.1" in ALLOWED["pymc"]


def test_an_xarray_without_datatree_is_excluded():
    assert "2024.9.0" not in ALLOWED["xarray"] and "2024.10.0" in ALLOWED["xarray"]

"""Find the files of a folder, so that a new move or reference needs no entry in a list."""

import pkgutil
from importlib import import_module
from types import ModuleType


def modules_in(package: str) -> list[ModuleType]:
    """In the order of their names, and without subfolders."""
    found = pkgutil.iter_modules(import_module(package).__path__, f"{package}.")
    return [import_module(info.name) for info in found if not info.ispkg]

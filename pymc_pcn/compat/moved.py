"""Modules under their former names, by which a model that an earlier release pickled finds them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "bases.inverse_op": "markov.inverse_op",
    "bases.inverses": "maps.inverses",
    "bases.linear_map": "symbolic.linear_map",
    "bases.null_space": "markov.null_space",
    "bases.numpy_op": "symbolic.numpy_op",
    "bases.pencil": "markov.pencil",
    "bases.stages": "maps.stages",
    "bases.whittle": "markov.whittle",
    "graph": "reading",
    "graph.gaussians": "gaussians",
    "graph.gaussians.gmrf_rv": "gaussians.gmrf_rv",
    "graph.partition": "reading.partition",
    "model": "priors",
    "model.black_box": "priors.black_box",
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_moved = name.startswith("pymc_pcn.") and name.removeprefix("pymc_pcn.") in MOVED
        return ModuleSpec(name, self, is_package=True) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        new = import_module(f"pymc_pcn.{MOVED[module.__name__.removeprefix('pymc_pcn.')]}")
        vars(module).update({k: v for k, v in vars(new).items() if not k.startswith("__")})


def install() -> None:
    sys.meta_path.append(_Finder())

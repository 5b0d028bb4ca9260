"""The order of the moves. A draw is the `opening` moves once, and then some substeps.

Every other module beside this one and `interface.py` is a move, and is found by itself. It has:

    STAGE      "opening", "substep", or "field" for the one move that ends each substep
    applies    whether it runs under these parameters
    move       the transition
"""

from functools import cache
from types import ModuleType

from pymc_pcn.moves.interface import Parameters
from pymc_pcn.numerics.discovery import modules_in

OPENING, SUBSTEP = ("opening",), ("substep", "field")


@cache
def every_move() -> list[ModuleType]:
    return [module for module in modules_in(__package__) if hasattr(module, "STAGE")]


def moves_of(stages: tuple[str, ...], parameters: Parameters) -> list[ModuleType]:
    return [
        m for stage in stages for m in every_move() if stage == m.STAGE and m.applies(parameters)
    ]

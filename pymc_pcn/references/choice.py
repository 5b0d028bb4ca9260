"""Choose a factorisation by counting operations."""

from contextlib import suppress
from functools import cache
from inspect import isabstract

import numpy as np

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.numerics.discovery import modules_in
from pymc_pcn.references.eigen import prior_reference
from pymc_pcn.references.measure import Cost, ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic

SOLVES_PER_FACTOR = 8  # about what a move of θ and the transition after it take


@cache
def kinds() -> dict[str, type[ReferenceMeasure]]:
    """Every one that a file of this folder defines, by its name."""
    defined = [item for module in modules_in(__package__) for item in vars(module).values()]
    classes = [item for item in defined if isinstance(item, type) and not isabstract(item)]
    return {kind.name: kind for kind in classes if issubclass(kind, ReferenceMeasure)}


def reference_of(quadratic: Quadratic, field_map: FieldMap) -> ReferenceMeasure:
    """Where a factorisation fails, the clipped curvature or the prior serves: any one is exact."""
    kind = kinds()[quadratic.factorisation]
    for own in dict.fromkeys([quadratic, quadratic.clipped()][not kind.keeps_diagonal :]):
        with suppress(np.linalg.LinAlgError):
            reference = kind.of(own, field_map)
            if np.isfinite(reference.log_determinant + reference.mean.sum()):
                return reference
    return prior_reference(field_map.n_modes)


def cheapest(field_map: FieldMap, rank: int | None, basis_moves: bool) -> tuple[str, float]:
    """The best kind for a curvature of this `rank`, or for a diagonal one, and its cost."""
    return _least(
        {kind.name: kind.cost(field_map, rank) for kind in _rivals(field_map)}, basis_moves
    )


def cheapest_cholesky(field_map: FieldMap, curvature_moves: bool = False) -> tuple[str, float]:
    """The same among the kinds that take a sparse curvature as it is, with its signs."""
    costs = {k.name: k.cost(field_map, None) for k in _rivals(field_map) if k.keeps_diagonal}
    return _least(costs, True, curvature_moves)


def cheapest_exact(field_map: FieldMap, is_coupled: bool) -> tuple[str, float]:
    """The same among those that give a sparse curvature's posterior with no error."""
    exact = [k for k in kinds().values() if k.is_exact and (k.keeps_diagonal or not is_coupled)]
    return _least({kind.name: kind.cost(field_map, None) for kind in exact}, True, True)


def _rivals(field_map: FieldMap) -> list[type[ReferenceMeasure]]:
    return [kind for kind in kinds().values() if kind.is_alone(field_map)] or [*kinds().values()]


def _least(
    costs: dict[str, Cost | None], basis_moves: bool, curvature_moves: bool = False
) -> tuple[str, float]:
    totals = {
        name: cost.factor * basis_moves
        + cost.gram * curvature_moves
        + SOLVES_PER_FACTOR * (cost.solve + cost.overhead)
        for name, cost in costs.items()
        if cost is not None
    }
    return min(totals.items(), key=lambda item: item[1], default=("", np.inf))

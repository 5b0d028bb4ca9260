"""The latest references and coordinates, kept because they are slow to make."""

from collections.abc import Callable
from typing import Any

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.references.choice import reference_of
from pymc_pcn.references.coordinates import Coordinates, Scope
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic


class Memo:
    """It returns what would be made afresh. A context is anything that has a `field_map`."""

    def __init__(self) -> None:
        self._references: list[tuple[Quadratic, Any, ReferenceMeasure]] = []
        self._coordinates: dict[Scope, tuple[tuple, Coordinates]] = {}

    def reference(
        self, quadratic: Quadratic, context: Any, follow: Callable, current: Any
    ) -> ReferenceMeasure:
        """`follow` is `Posterior.follow`. The reference of the `current` context stays."""
        for known, where, reference in self._references:
            is_same = where is context if quadratic.probe else where.field_map is context.field_map
            if known is quadratic and is_same:
                return reference
        reference = reference_of(follow(quadratic, context), context.field_map)
        # A move of the hyperparameters needs two: the chain's, and the proposed one.
        kept = [entry for entry in self._references if entry[1].field_map is current.field_map]
        kept = [entry for entry in kept if entry[1] is current] or kept
        self._references = [*kept[-1:], (quadratic, context, reference)]
        return reference

    def coordinates(
        self, reference: ReferenceMeasure, field_map: FieldMap, scope: Scope, is_lasting: bool
    ) -> Coordinates:
        key = reference, field_map, is_lasting
        if scope not in self._coordinates or self._coordinates[scope][0] != key:
            self._coordinates[scope] = key, reference.coordinates(field_map, scope, is_lasting)
        return self._coordinates[scope][1]

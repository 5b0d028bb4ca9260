"""Build the field map along a cut, at one value of the other variables."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.maps.summing import summed
from pymc_pcn.maps.terms import Term
from pymc_pcn.reading.affine.cut import Cut, consecutive
from pymc_pcn.reading.affine.rules import ShapesChanged, dot, invert
from pymc_pcn.symbolic.traversal import substitute


class Affine(NamedTuple):
    """A variable as `offset` plus `terms`, with what that was built from."""

    terms: list[Term]
    offset: np.ndarray | None
    inputs: list = []  # noqa: RUF012
    stages: list = []  # noqa: RUF012


Assembly = dict[Variable, Affine]


class Assembler:
    """It reads the values of `needs`, none of which depends on the coefficients."""

    def __init__(self, cut: Cut) -> None:
        self.cut = cut
        operands = [v for output in cut.rules for v in output.owner.inputs if v not in cut.shapes]
        self.needs = substitute(operands, cut.known_shapes)
        self._graph_of = dict(zip(operands, self.needs, strict=True))
        self._blanks = {v: np.broadcast_to(0.0, shape) for v, shape in cut.shapes.items()}
        inputs = consecutive([cut.size_of(variable) for variable in cut.coeffs])
        self._leaves = {v: Affine([Term(s)], None) for v, s in zip(cut.coeffs, inputs, strict=True)}
        self._n_modes = inputs[-1].stop
        # The variables that pass through a matrix which θ changes.
        matrices = [v for v, rule in cut.rules.items() if rule.stages in (dot, invert)]
        behind = set(ancestors([v for v in matrices if cut.others_of(v)]))
        starts = {span.start for v, span in zip(cut.coeffs, inputs, strict=True) if v in behind}
        self._shared: dict = {"changing": starts}
        self._outputs = consecutive([cut.size_of(variable) for variable in cut.variables])

    def assemble(self, read: Callable[[Variable], Any], previous: Assembly) -> Assembly:
        """Whatever is built from the same objects as in `previous` is the same object."""
        built = dict(self._leaves)
        for output in self.cut.rules:
            inputs = [built.get(v) or read(self._graph_of[v]) for v in output.owner.inputs]
            old = previous.get(output)
            is_same = old is not None and all(map(operator.is_, inputs, old.inputs))
            built[output] = old if old and is_same else self._build(output, inputs, old)
        return built

    def _build(self, output: Variable, inputs: list, old: Affine | None) -> Affine:
        node, (rule, summands) = output.owner, self.cut.rules[output]
        changed = [i for i, x in enumerate(inputs) if old is None or x is not old.inputs[i]]
        if old and any(
            getattr(inputs[i], "shape", 0) != getattr(old.inputs[i], "shape", 0) for i in changed
        ):
            raise ShapesChanged
        if old and all(index in summands for index in changed):
            stages = old.stages
        else:
            values = [self._blanks.get(v, x) for v, x in zip(node.inputs, inputs, strict=True)]
            stages = [rule(node, index, values, self.cut.shapes[output]) for index in summands]
        terms, offset = [], None
        for index, steps in zip(summands, stages, strict=True):
            given = inputs[index]
            own, shift = (
                given[:2] if isinstance(given, Affine) else ([], given.ravel().astype(float))
            )
            for stage in steps:
                own = [term.then(stage) for term in own]
                shift = None if shift is None else stage.apply(shift)
            terms += own
            offset = shift if offset is None else offset if shift is None else offset + shift
        terms = terms if output in self.cut.varying else summed(terms)
        return Affine(terms, offset, inputs, stages)

    def is_same(self, built: Assembly, previous: Assembly) -> bool:
        return all(built[variable] is previous[variable] for variable in self.cut.variables)

    def field_map(self, built: Assembly) -> FieldMap:
        terms, offset = [], np.zeros(self._outputs[-1].stop if self._outputs else 0)
        for variable, span in zip(self.cut.variables, self._outputs, strict=True):
            terms += [Term(*term[:3], span) for term in built[variable].terms]
            if built[variable].offset is not None:
                offset[span] = built[variable].offset
        return FieldMap(terms, self._n_modes, offset, self._shared)

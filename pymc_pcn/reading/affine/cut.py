"""Cut a log-density where it stops being affine in the coefficients.

The values along the cut are the "field" of the kernels. In a typical model they are the linear
predictor: every Gaussian effect summed, at the observed points.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_pcn.reading.affine.rules import Rule, add, copy, multiply, rule_for
from pymc_pcn.symbolic.evaluator import Evaluator
from pymc_pcn.symbolic.traversal import descendants, nodes_of

# Unrolled recursions would otherwise multiply terms without bound. Cutting early is still exact.
MAX_TERMS = 64
FEW_LEVELS = 64  # up to so many, crossed effects leave a Hessian that is still cheap to measure


class Reading(IntEnum):
    """How much of a graph is taken apart. A step moves on when the model disagrees with it."""

    FAST = 0
    OFFSETS_INSIDE = 1  # those that other variables set stay in Φ, where they may be infinite
    LITERAL = 2  # the field is the coefficients, and Φ holds the model's own priors of them


class Cut:
    """The cut of `outputs`, chosen at one point: `start`, where the coefficients are zero."""

    rules: dict[Variable, Rule]  # for each affine variable, in order of evaluation
    shape_queries: list[Variable]  # reads of their shapes

    def __init__(
        self,
        outputs: Sequence[Variable],
        coeffs: Sequence[Variable],
        others: Sequence[Variable],
        start: Mapping[str, np.ndarray],
        reading: Reading,
    ) -> None:
        self.coeffs, self.is_literal = list(coeffs), reading == Reading.LITERAL
        nodes = nodes_of(outputs)
        # A discrete variable may switch terms or change shapes, so it stays inside the potential.
        inside = descendants([v for v in others if not v.dtype.startswith("float")], outputs)
        self.varying = descendants(others, outputs)
        self._mark(nodes, inside)
        if reading == Reading.OFFSETS_INSIDE:
            offsets = self.varying.difference(self.rules)
            for output, rule in self.rules.items():
                if any(output.owner.inputs[index] in offsets for index in rule.summands):
                    inside.add(output)
        elif self.is_literal:
            inside = descendants(coeffs, outputs)
        self._mark(nodes, inside)
        watched = [*self.rules, *self.shape_queries, *self.coeffs]
        evaluator = Evaluator(watched)
        values = evaluator(start)
        at_start = {variable: evaluator.read(values, variable) for variable in watched}
        # An infinite bound, say, is better left inside the potential.
        not_finite = {v for v in self.rules if not np.isfinite(at_start[v]).all()}
        self._mark(nodes, inside | not_finite)
        self.n_not_finite = len(not_finite)
        self.known_shapes = {query: pt.constant(at_start[query]) for query in self.shape_queries}
        self.shapes = {v: np.shape(at_start[v]) for v in [*self.coeffs, *self.rules]}

        moving, self._free = descendants(coeffs, outputs), set(others)
        inner = [node for node in nodes if node.outputs[0] in moving and self._reads_values(node)]
        fixed = [x for node in inner for x in node.inputs if x not in moving]
        self._parameters = self._free.intersection(ancestors(fixed))  # which Φ reads in any case
        readers = [node for node in nodes if self._reads_values(node)]
        read = [*(variable for node in readers for variable in node.inputs), *outputs]
        self._chains: dict[Variable, list[Variable]] = {}
        for variable in self.rules:  # in this order, a long chain needs no deep recursion
            self._chain(variable)
        frontier = [v for v in dict.fromkeys(read) if v in self.shapes]
        self.variables = self._retreat(frontier, _meeting_others(nodes, inner, coeffs))
        needed = {node.outputs[0] for node in nodes_of(self.variables)}
        self.rules = {v: rule for v, rule in self.rules.items() if v in needed}

    def _mark(self, nodes: Sequence[Apply], exclude: set[Variable]) -> None:
        self.rules, self.shape_queries = {}, []
        n_terms = dict.fromkeys(self.coeffs, 1)
        nonlinear: set[Variable] = set()
        for node in nodes:
            count = sum(n_terms.get(variable, 0) for variable in node.inputs)
            output = node.outputs[0]
            if not nonlinear.isdisjoint(node.inputs):
                nonlinear.update(node.outputs)
            elif count and isinstance(node.op, Shape | Shape_i):
                self.shape_queries.append(output)
            elif count:
                rule = rule_for(node, n_terms, self.varying)
                if rule is None or count > MAX_TERMS or output in exclude:
                    nonlinear.update(node.outputs)
                else:
                    self.rules[output], n_terms[output] = rule, count

    def _reads_values(self, node: Apply) -> bool:
        output = node.outputs[0]
        return output not in self.rules and output not in self.shape_queries

    def size_of(self, variable: Variable) -> int:
        return int(np.prod(self.shapes[variable], dtype=int))

    def _retreat(self, frontier: list[Variable], by_rows: set[Variable]) -> list[Variable]:
        """Move back to where the field is smallest and is read once, but keep what θ does to it.

        Those that are `by_rows` keep a value for each row, so that Φ's Hessian has small blocks.
        """
        chains = defaultdict(list)
        for variable in frontier:
            chain = self._chain(variable)
            while variable in by_rows and self._gathers(chain):
                chain.pop()
            chains[chain[-1]].append(chain)
        found = []
        for group in chains.values():
            shared = [v for v in group[0] if all(v in chain for chain in group)]
            # The data hold the predictor in place, and not its sum with a parameter of theirs.
            end = next(
                i
                for i, v in enumerate(shared)
                if v is shared[-1]
                or len(self._parents(v)) > 1
                or (self.others_of(v) and not self._adds_parameter(v))
            )
            start = max((i + 1 for i in range(end) if self.others_of(shared[i])), default=0)
            found.append(min(shared[start : end + 1], key=self.size_of))
        return found

    def _chain(self, variable: Variable) -> list[Variable]:
        """It, and the earlier variables from any one of which it is made cheaply."""
        if variable not in self._chains:
            first, *others = [*map(self._chain, self._parents(variable))] or [[]]
            shared = [v for v in first if all(v in chain for chain in others)]
            self._chains[variable] = [variable, *shared]
        return list(self._chains[variable])

    def _gathers(self, chain: list[Variable]) -> bool:
        """Whether its first variable is indexed from a shorter one, on the way from its last."""
        steps = [(v, *self._parents(v)) for v in chain[:-1] if self.rules[v].stages is copy]
        return any(FEW_LEVELS < self.size_of(parent) < self.size_of(v) for v, parent in steps)

    def _parents(self, variable: Variable) -> list[Variable]:
        """Its affine inputs, if it is made from them cheaply and by no mixing of entries."""
        rule = self.rules.get(variable)
        if rule is None or rule.stages not in (add, multiply, copy):
            return []
        return [parent for parent in variable.owner.inputs if parent in self.shapes]

    def others_of(self, variable: Variable) -> list[Variable]:
        """Its inputs that other variables set."""
        return [v for v in variable.owner.inputs if v in self.varying and v not in self.shapes]

    def _adds_parameter(self, variable: Variable) -> bool:
        """As a negative binomial's logit does with log α, or an ordinal's with each cutpoint."""
        [parent] = self._parents(variable)
        is_broadcast = 1 < self.size_of(parent) < self.size_of(variable)
        read = self._free.intersection(ancestors(self.others_of(variable)))
        return self.rules[variable].stages is add and (is_broadcast or read <= self._parameters)


def _meeting_others(
    nodes: Sequence[Apply], readers: Sequence[Apply], coeffs: Sequence[Variable]
) -> set[Variable]:
    """The inputs of `readers` that meet other coefficients than their own, element by element."""
    origins = {variable: frozenset([variable]) for variable in coeffs}
    for node in nodes:
        found = frozenset().union(*(origins.get(x, ()) for x in node.inputs))
        origins |= dict.fromkeys(node.outputs, found)
    meetings = [node for node in readers if isinstance(node.op, Elemwise)]
    return {x for n in meetings for x in n.inputs if origins.get(x) != origins[n.outputs[0]]}


def consecutive(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes, dtype=int).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


def flatten(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])

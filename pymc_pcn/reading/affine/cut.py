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
from pytensor.tensor.shape import Shape, Shape_i

from pymc_pcn.reading.affine.rules import Rule, add, copy, multiply, rule_for
from pymc_pcn.symbolic.evaluator import Evaluator
from pymc_pcn.symbolic.traversal import descendants, nodes_of

# Unrolled recursions would otherwise multiply terms without bound. Cutting early is still exact.
MAX_TERMS = 64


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
        self._varying = descendants(others, outputs)
        self._mark(nodes, inside)
        if reading == Reading.OFFSETS_INSIDE:
            offsets = self._varying.difference(self.rules)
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

        readers = [node for node in nodes if self._reads_values(node)]
        read = [*(variable for node in readers for variable in node.inputs), *outputs]
        self.variables = self._retreat([v for v in dict.fromkeys(read) if v in self.shapes])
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
                rule = rule_for(node, n_terms, self._varying)
                if rule is None or count > MAX_TERMS or output in exclude:
                    nonlinear.update(node.outputs)
                else:
                    self.rules[output], n_terms[output] = rule, count

    def _reads_values(self, node: Apply) -> bool:
        output = node.outputs[0]
        return output not in self.rules and output not in self.shape_queries

    def size_of(self, variable: Variable) -> int:
        return int(np.prod(self.shapes[variable], dtype=int))

    def _retreat(self, frontier: list[Variable]) -> list[Variable]:
        """Move back to where the field is smallest and is read once, but keep what θ does to it."""
        chains = defaultdict(list)
        for variable in frontier:
            chain = [variable]
            while len(parents := self._parents(chain[-1])) == 1:
                chain.append(parents[0])
            chains[chain[-1]].append(chain)
        found = []
        for group in chains.values():
            shared = [v for v in group[0] if all(v in chain for chain in group)]
            end = next(i for i, v in enumerate(shared) if v is shared[-1] or self._reads_others(v))
            found.append(min(shared[: end + 1], key=self.size_of))
        return found

    def _parents(self, variable: Variable) -> list[Variable]:
        """Its affine inputs, if it is made from them cheaply and by no mixing of entries."""
        rule = self.rules.get(variable)
        if rule is None or rule.stages not in (add, multiply, copy):
            return []
        return [parent for parent in variable.owner.inputs if parent in self.shapes]

    def _reads_others(self, variable: Variable) -> bool:
        return any(v in self._varying and v not in self.shapes for v in variable.owner.inputs)


def consecutive(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes, dtype=int).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


def flatten(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])

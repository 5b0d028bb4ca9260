"""Cut a log-density where it stops being affine in the coefficients.

The values along the cut are the "field" of the kernels. In a typical model they are the linear
predictor: every Gaussian effect summed, at the observed points.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_pcn.bases.field_map import FieldMap, Stage, Term
from pymc_pcn.graph import affine
from pymc_pcn.graph.evaluator import Evaluator
from pymc_pcn.graph.traversal import descendants, nodes_of

# Unrolled recursions would otherwise multiply terms without bound. Cutting early is still exact.
MAX_TERMS = 32

Reader = Callable[[Variable], np.ndarray]
StageCache = dict[tuple[Variable, int], tuple[list, list[Stage]]]


class Reading(IntEnum):
    """How much of a graph is taken apart. A step moves on when the model disagrees with it."""

    FAST = 0
    OFFSETS_INSIDE = 1  # those that other variables set stay in Φ, where they may be infinite
    LITERAL = 2  # the field is the coefficients, and Φ holds the model's own priors of them


class Cut:
    """The cut of `outputs`, chosen at one point: `start`, where the coefficients are zero."""

    rules: dict[Variable, affine.Rule]  # for each affine variable, in order of evaluation
    shape_queries: dict[Variable, np.ndarray | None]  # reads of their shapes, and the answers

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
        if reading == Reading.OFFSETS_INSIDE:
            offsets = descendants(others, outputs) - descendants(coeffs, outputs)
            sums = [node for node in nodes if affine.is_sum(node)]
            inside |= {node.outputs[0] for node in sums if not offsets.isdisjoint(node.inputs)}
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
        self.shape_queries = {query: at_start[query] for query in self.shape_queries}
        self.shapes = {v: np.shape(at_start[v]) for v in [*self.coeffs, *self.rules]}

        readers = [node for node in nodes if self._reads_values(node)]
        read = [*(variable for node in readers for variable in node.inputs), *outputs]
        self.variables = self._retreat([v for v in dict.fromkeys(read) if v in self.shapes])
        needed = {node.outputs[0] for node in nodes_of(self.variables)}
        self.rules = {v: rule for v, rule in self.rules.items() if v in needed}

    def _mark(self, nodes: Sequence[Apply], exclude: set[Variable]) -> None:
        self.rules, self.shape_queries = {}, {}
        n_terms = dict.fromkeys(self.coeffs, 1)
        nonlinear: set[Variable] = set()
        for node in nodes:
            count = sum(n_terms.get(variable, 0) for variable in node.inputs)
            output = node.outputs[0]
            if not nonlinear.isdisjoint(node.inputs):
                nonlinear.update(node.outputs)
            elif count and isinstance(node.op, Shape | Shape_i):
                self.shape_queries[output] = None
            elif count:
                rule = affine.rule_for(node, n_terms)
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
        """Move back through cheap operations that only enlarge or repeat a variable."""
        chains = defaultdict(list)
        for variable in frontier:
            chain = [variable]
            while self.rules.get(chain[-1]) in (affine.add, affine.multiply, affine.copy):
                parents = [v for v in chain[-1].owner.inputs if v in self.shapes]
                if len(parents) > 1:
                    break
                chain.append(parents[0])
            chains[chain[-1]].append(chain)
        shared = [[v for v in g[0] if all(v in chain for chain in g)] for g in chains.values()]
        return [min(chain, key=self.size_of) for chain in shared]

    @property
    def needs(self) -> list[Variable]:
        """What `field_map` reads, with the coefficients at zero."""
        inputs = [variable for output in self.rules for variable in output.owner.inputs]
        return list(dict.fromkeys([*self.coeffs, *inputs, *self.variables]))

    def field_map(self, read: Reader, previous: StageCache) -> tuple[FieldMap, StageCache]:
        """The map at one value of the other variables. Unchanged stages are reused."""
        cache: StageCache = {}
        spans = consecutive([self.size_of(variable) for variable in self.coeffs])
        terms = {variable: [Term(span)] for variable, span in zip(self.coeffs, spans, strict=True)}
        for output, rule in self.rules.items():
            node, terms[output] = output.owner, []
            inputs = [read(variable) for variable in node.inputs]
            pairs = zip(node.inputs, inputs, strict=True)
            operands = [] if rule is affine.add else [x for v, x in pairs if v not in terms]
            for position, parent in enumerate(node.inputs):
                if parent not in terms:
                    continue
                old = previous.get((output, position))
                if old is None or any(a is not b for a, b in zip(old[0], operands, strict=True)):
                    old = operands, rule(node, position, inputs, self.shapes[output])
                cache[output, position] = old
                for term in terms[parent]:
                    for stage in old[1]:
                        term = term.then(stage)
                    terms[output].append(term)
        outputs = consecutive([self.size_of(variable) for variable in self.variables])
        placed = [
            replace(term, outputs=span)
            for variable, span in zip(self.variables, outputs, strict=True)
            for term in terms[variable]
        ]
        offset = flatten([read(variable) for variable in self.variables])
        return FieldMap(placed, spans[-1].stop, offset), cache


def consecutive(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes, dtype=int).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


def flatten(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(np.ravel(array) for array in arrays)])

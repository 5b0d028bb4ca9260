"""Join the small matrices of a sum of terms: one product is far faster than many."""

from collections.abc import Collection, Sequence

import numpy as np

from pymc_pcn.maps.inverses import Inverse
from pymc_pcn.maps.stages import Product, Stage
from pymc_pcn.maps.terms import Term

MOST_ENTRIES = 2**18  # a larger matrix gains nothing, and its copy would take memory
MOST_TERMS = 4  # of one variable: a zero-sum effect has so many, and one of two axes their square


class _Sum(Product):
    """Of several terms."""


def summed(terms: list[Term]) -> list[Term]:
    """Many terms of one small variable as one matrix. They must not change with θ."""
    if len(terms) < 2 or any(term.inputs != terms[0].inputs for term in terms):
        return terms
    first, stages = terms[0], [stage for term in terms for stage in term.stages]
    if len(terms) <= MOST_TERMS and not any(isinstance(stage, _Sum) for stage in stages):
        return terms
    if any(isinstance(stage, Inverse) or not stage.is_explicit for stage in stages):
        return terms
    if first.size * first.forward(np.zeros(first.size)).size > MOST_ENTRIES:
        return terms
    matrix = sum(term.forward(np.eye(first.size) * term.scale) for term in terms)
    return [Term(first.inputs, 1.0, (_Sum(np.ascontiguousarray(matrix)),))]


def stacked(terms: Sequence[Term], fixed: Collection[Stage], cache: dict) -> list[Term]:
    """The same sum. Only `fixed` stages are joined, since the others would be copied for each θ."""
    runs: list[list[Term]] = []
    for term in sorted(terms, key=lambda term: term.inputs.start):
        if not _is_small_design(term, fixed):
            continue
        last = runs[-1][-1] if runs else None
        if last and last.inputs.stop == term.inputs.start and last.outputs == term.outputs:
            runs[-1].append(term)
        else:
            runs.append([term])
    runs = [run for run in runs if len(run) > 1]
    taken = {id(term) for run in runs for term in run}
    return [term for term in terms if id(term) not in taken] + [_joined(run, cache) for run in runs]


def _is_small_design(term: Term, fixed: Collection[Stage]) -> bool:
    """One with fewer modes than values, so never a span that is compressed."""
    if len(term.stages) != 1 or not isinstance(stage := term.stages[0], Product):
        return False
    n_modes, n_values = stage.matrix.shape
    return stage in fixed and term.size == n_modes < n_values and stage.matrix.size <= MOST_ENTRIES


def _joined(run: list[Term], cache: dict) -> Term:
    first, parts = run[0], [term.stages[0] for term in run]
    key = "stacked", first.inputs.start, first.outputs.start
    if key not in cache or cache[key][0] != parts:
        matrices = [part.matrix for part in parts if isinstance(part, Product)]
        cache[key] = parts, Product(np.ascontiguousarray(np.vstack(matrices)))
    scale = np.concatenate([np.full(term.size, term.scale) for term in run])
    inputs = slice(first.inputs.start, run[-1].inputs.stop)
    return Term(inputs, scale, (cache[key][1],), first.outputs)

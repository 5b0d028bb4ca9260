"""Add up the terms of one small variable: one product is far faster than many."""

import numpy as np

from pymc_pcn.maps.inverses import Inverse
from pymc_pcn.maps.stages import Product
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

"""Tell a field map's sparse effects from its *border* of dense ones, such as a GP."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pymc_pcn.maps.design import NARROW, design_of
from pymc_pcn.maps.terms import Term


def border_of(terms: Sequence[Term], n_modes: int, size: int) -> np.ndarray:
    """Whether each mode is in it."""
    is_dense, variables = np.zeros(n_modes, bool), defaultdict(list)
    for term in terms:
        variables[term.inputs.start, term.inputs.stop].append(term)
    for (start, stop), own in variables.items():
        design = design_of(own, n_modes, size, {})
        is_dense[start:stop] |= design is None or len(design.entries[0]) > NARROW
    # Terms that were stacked span several variables, and no term may straddle the parts.
    while mixed := [key for key in variables if np.diff(is_dense[slice(*key)]).any()]:
        is_dense[slice(*mixed[0])] = True
    return is_dense


def terms_on(modes: np.ndarray, terms: Sequence[Term]) -> list[Term]:
    """Those that read these modes, which are numbered anew."""
    places = [(modes.searchsorted((term.inputs.start, term.inputs.stop)), term) for term in terms]
    return [Term(slice(*ends.tolist()), *term[1:]) for ends, term in places if ends[0] < ends[1]]

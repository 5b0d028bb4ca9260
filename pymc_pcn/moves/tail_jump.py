"""Jumps for coefficients whose prior has heavier tails than any reference.

Where the data say little of such a coefficient, its posterior has those tails too, and no move
about a Gaussian reaches them. All of them are drawn anew, then half, and so on down to one: all
at once suits coefficients that no data read, and one at a time is accepted most.
"""

import numpy as np

from pymc_pcn.moves.interface import Parameters, Report, State
from pymc_pcn.moves.proposals.cauchy import jump

STAGE = "opening"


def applies(parameters: Parameters) -> bool:
    return parameters.loose.size > 0 and parameters.routines is None


def move(state: State, parameters: Parameters, rng: np.random.Generator) -> tuple[State, Report]:
    posterior, tails, here, n_failed = parameters.posterior, parameters.tails, state.position, 0
    for halvings in range(tails.places.size.bit_length()):
        coeffs = here.coeffs.copy()
        log_ratio = jump(coeffs, tails, tails.places.size >> halvings, rng)
        there = posterior.locate(coeffs, state.context)
        # So far out, an overflow of Φ is no failure, but a solver's NaN is.
        n_failed += bool(np.isnan(there.outputs(posterior.likelihood.n_outputs)).any())
        if np.log(rng.random()) < log_ratio + (here.potential - there.potential) < np.inf:
            here = there
    return state._replace(position=here), Report(n_failed=n_failed)

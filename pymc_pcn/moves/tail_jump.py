"""Independent Cauchy proposals for coefficients whose prior has heavier tails than any reference.

Where the data say little of such a coefficient, its posterior has those tails too, and no move
about a Gaussian reaches them. A subset S is drawn anew, each in the unit s of its prior:

    log ratio = (Φ + |ξ|²/2) - (Φ' + |ξ'|²/2) + Σ over S of log[(s² + ξ'²) / (s² + ξ²)].
"""

import numpy as np

from pymc_pcn.moves.interface import Parameters, Report, State

STAGE = "opening"


def applies(parameters: Parameters) -> bool:
    return parameters.loose.size > 0


def move(state: State, parameters: Parameters, rng: np.random.Generator) -> tuple[State, Report]:
    """All at once suits coefficients that no data read, and one at a time is accepted most."""
    posterior, loose, here, n_failed = parameters.posterior, parameters.loose, state.position, 0
    heavy, units = posterior.heavy_tails
    for halvings in range(loose.size.bit_length()):
        chosen = rng.choice(loose, loose.size >> halvings, replace=False)
        coeffs, log_ratio = _jump(here.coeffs, heavy[chosen], units[chosen], rng)
        there = posterior.locate(coeffs, state.context)
        # So far out, an overflow of Φ is no failure, but a solver's NaN is.
        n_failed += bool(np.isnan(there.outputs(posterior.likelihood.n_outputs)).any())
        if np.log(rng.random()) < log_ratio + (here.potential - there.potential) < np.inf:
            here = there
    return state._replace(position=here), Report(n_failed=n_failed)


def _jump(
    coeffs: np.ndarray, chosen: np.ndarray, units: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """ξ', and the log ratio but for Φ."""
    moved, old, new = coeffs.copy(), coeffs[chosen], units * rng.standard_cauchy(chosen.size)
    moved[chosen] = new
    log_odds = np.log((units**2 + new**2) / (units**2 + old**2)).sum()
    return moved, float(log_odds - (new - old) @ (new + old) / 2)

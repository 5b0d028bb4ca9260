"""Independent Cauchy proposals for coefficients whose prior has heavier tails than any reference.

Where the data say little of such a coefficient, its posterior has those tails too, and no move
about a Gaussian reaches them. A subset S is drawn anew, each in the unit s of its prior:

    log ratio = (Φ + |ξ|²/2) - (Φ' + |ξ'|²/2) + Σ over S of log[(s² + ξ'²) / (s² + ξ²)].
"""

import numpy as np


def subset_sizes(count: int) -> list[int]:
    """All at once suits coefficients that no data read. One at a time is accepted most."""
    return [count >> shift for shift in range(count.bit_length())]


def jump(
    coeffs: np.ndarray, chosen: np.ndarray, units: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """ξ', and the log ratio but for Φ."""
    moved, old, new = coeffs.copy(), coeffs[chosen], units * rng.standard_cauchy(chosen.size)
    moved[chosen] = new
    log_odds = np.log((units**2 + new**2) / (units**2 + old**2)).sum()
    return moved, float(log_odds - (new - old) @ (new + old) / 2)

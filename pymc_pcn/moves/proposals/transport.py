"""The partially centred move of hyperparameters θ.

Each θ has its own reference N(m, C). The move keeps z = C^(-1/2) (ξ - m) fixed, so

    ξ' = m' + C'^(1/2) z,
    log ratio = [log p(θ') - Φ' - |ξ'|²/2 + log det C' / 2] - [the same at θ] + log q ratio.

It is non-centred in directions where C is the prior's, and centred where the data dominate.
"""

import numpy as np

from pymc_pcn.references.measure import ReferenceMeasure


def transport(
    coeffs: np.ndarray, start: ReferenceMeasure, end: ReferenceMeasure
) -> tuple[np.ndarray, float]:
    """ξ', and the part of the log ratio that comes from the coefficients' prior and Jacobian."""
    if start is end:
        return coeffs, 0.0
    moved = end.colour(start.whiten(coeffs))
    log_jacobian = end.log_determinant - start.log_determinant
    return moved, float(log_jacobian - (moved - coeffs) @ (moved + coeffs) / 2)

"""The partially centred move of hyperparameters θ.

Each θ has its own reference N(m, C). The move keeps z = C^(-1/2) (ξ - m) fixed, so

    ξ' = m' + C'^(1/2) z,
    log ratio = [log p(θ') - Φ' - |ξ'|²/2 + log det C' / 2] - [the same at θ] + log q ratio.

It is non-centred in directions where C is the prior's, and centred where the data dominate.
"""

import numpy as np

from pymc_pcn.kernels.reference import Reference, stretch


def transport(coeffs: np.ndarray, start: Reference, end: Reference) -> tuple[np.ndarray, float]:
    """ξ', and the part of the log ratio that comes from the coefficients' prior and Jacobian."""
    if start is end:
        return coeffs, 0.0
    moved = end.mean + stretch(end, stretch(start, coeffs - start.mean, -0.5), 0.5)
    log_jacobian = (np.log(end.variances).sum() - np.log(start.variances).sum()) / 2
    return moved, float(log_jacobian - (moved - coeffs) @ (moved + coeffs) / 2)

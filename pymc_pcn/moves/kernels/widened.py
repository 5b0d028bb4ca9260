"""pCN about a widened reference: a defensive move, for tails that the reference misses.

Far out in such a tail, a move toward the reference's centre is always rejected, and a move out
there is never proposed. Here each variance d < 1 is widened to d / w with w = max(d, 1 / s²), so
by s² but not past the prior's. With a small β that is close to a random walk.

    z'_k = (1 - c) z_k + β ζ_k / sqrt(w_k),
    log ratio = Ψ(z) - Ψ(z') + Σ (1 - w_k) (z_k² - z'_k²) / 2.
"""

import numpy as np

from pymc_pcn.moves.kernels import crank_nicolson
from pymc_pcn.moves.kernels.transition import Move, State
from pymc_pcn.numerics.compiling import jitable, vectorised
from pymc_pcn.references.geometry import Geometry, PotentialFn


@vectorised
def _correction(excess: np.ndarray, width: float, z: np.ndarray, z_end: np.ndarray) -> float:
    total = 0.0
    for k in range(excess.size):
        w = min(max(1 + excess[k], 1 / (width * width)), 1.0)
        total += (1 - w) * (z[k] * z[k] - z_end[k] * z_end[k])
    return total / 2


@jitable
def propose(
    here: State, there: State, move: Move, geometry: Geometry, potential: PotentialFn
) -> float:
    log_ratio = crank_nicolson.propose(here, there, move, geometry, potential)
    return log_ratio + _correction(geometry.excess, move.width, here.lifted, there.lifted)

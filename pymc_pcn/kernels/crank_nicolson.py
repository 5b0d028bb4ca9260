"""pCN about the reference: the paper's pCN and pCN_MV.

z' = (1 - c) z + β ζ,    log ratio = Ψ(z) - Ψ(z').
"""

import numpy as np

from pymc_pcn.kernels.lifted import (
    Geometry,
    Move,
    PotentialFn,
    Site,
    contraction,
    evaluate,
    jitable,
)
from pymc_pcn.kernels.vectors import combine


@jitable
def propose(
    here: Site, there: Site, move: Move, geometry: Geometry, potential: PotentialFn
) -> tuple[float, int]:
    combine(there.lifted, 1 - contraction(move.beta), here.lifted, move.beta, move.noise)
    if not evaluate(there, geometry, potential):
        return np.nan, 1
    return here.energy[1] - there.energy[1], 1

"""pCN about the reference: the paper's pCN and pCN_MV.

z' = (1 - c) z + β ζ,    log ratio = Ψ(z) - Ψ(z').
"""

import numpy as np

from pymc_pcn.moves.kernels.transition import PSI, Kernel, Move, State, contraction, evaluate
from pymc_pcn.numerics.compiling import jitable
from pymc_pcn.numerics.vectors import combine
from pymc_pcn.references.geometry import Geometry, PotentialFn


@jitable
def propose(
    here: State, there: State, move: Move, geometry: Geometry, potential: PotentialFn
) -> float:
    combine(there.lifted, 1 - contraction(move.beta), here.lifted, move.beta, move.noise)
    if not evaluate(there, geometry, potential):
        return -np.inf
    return here.energy[PSI] - there.energy[PSI]


KERNEL = Kernel(propose)

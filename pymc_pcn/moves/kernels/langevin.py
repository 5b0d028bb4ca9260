"""pCNL about the reference: the paper's pCNL and pCNL_V.

    z' = (1 - c) z - c G(z) + β ζ,    log ratio = Ψ(z) - Ψ(z') + h(z, z') - h(z', z),
    h(z, z') = Σ G(z) (z' - (1 - c) z + c G(z) / 2) / (2 - c).

G is ∇Ψ on the coordinates that the gradient acts on, and zero on the rest. The ratio is exact
for any G that is a function of z.
"""

import numpy as np

from pymc_pcn.moves.kernels.transition import PSI, Kernel, Move, State, contraction, evaluate, kick
from pymc_pcn.numerics.compiling import jitable, vectorised
from pymc_pcn.numerics.vectors import combine, fill
from pymc_pcn.references.geometry import Geometry, PotentialFn


@vectorised
def drift_term(z: np.ndarray, force: np.ndarray, z_end: np.ndarray, c: np.ndarray) -> float:
    """h(z, z_end), with a c for each coordinate."""
    total = 0.0
    for k in range(force.size):
        total += force[k] * (z_end[k] - (1 - c[k]) * z[k] + c[k] * force[k] / 2) / (2 - c[k])
    return total


@jitable
def log_ratio(here: State, there: State, c: np.ndarray) -> float:
    forward = drift_term(here.lifted, here.force, there.lifted, c)
    backward = drift_term(there.lifted, there.force, here.lifted, c)
    return here.energy[PSI] - there.energy[PSI] + forward - backward


@jitable
def propose(
    here: State, there: State, move: Move, geometry: Geometry, potential: PotentialFn
) -> float:
    c = contraction(move.beta)
    combine(there.lifted, 1 - c, here.lifted, move.beta, move.noise)
    kick(there.lifted, -c, here, geometry)
    if not evaluate(there, geometry, potential):
        return -np.inf
    fill(here.work, c)
    return log_ratio(here, there, here.work)


KERNEL = Kernel(propose, uses_gradient=True)

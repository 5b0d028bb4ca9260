"""Elliptical slice sampling (Murray, Adams and MacKay, 2010) about the reference.

    z' = z cos a + ζ sin a,    taken once Ψ(z') ≤ Ψ(z) - log U.

The angle a is uniform on a bracket, at first the whole ellipse, which each miss shrinks toward 0.
The way back from z' passes the same misses, so it takes as many tries. Staying at z after a fixed
number of them therefore keeps detailed balance.
"""

import math

import numpy as np

from pymc_pcn.moves.kernels.transition import PSI, Kernel, Move, State, evaluate
from pymc_pcn.numerics.compiling import jitable
from pymc_pcn.numerics.vectors import combine
from pymc_pcn.references.geometry import Geometry, PotentialFn

MAX_TRIES = 40  # by then the bracket is typically 1e-8 of the ellipse
N_UNIFORMS = 1 + MAX_TRIES  # the slice's level, and an angle for each try


@jitable
def propose(
    here: State, there: State, move: Move, geometry: Geometry, potential: PotentialFn
) -> float:
    level = here.energy[PSI] - math.log1p(-move.uniforms[0])  # a uniform may be 0, but never 1
    angle = 2 * math.pi * move.uniforms[1]
    low, high = angle - 2 * math.pi, angle
    for index in range(1, move.uniforms.size):
        if index > 1:
            angle = low + (high - low) * move.uniforms[index]
        combine(there.lifted, math.cos(angle), here.lifted, math.sin(angle), move.noise)
        if evaluate(there, geometry, potential) and there.energy[PSI] <= level:
            return 0.0
        if angle < 0:
            low = angle
        else:
            high = angle
    return -np.inf


KERNEL = Kernel(propose, uses_beta=False, n_uniforms=N_UNIFORMS)

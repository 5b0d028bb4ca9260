"""Hamiltonian moves on function space (Beskos, Pinski, Sanz-Serna and Stuart, 2011).

With ε = arcsin β, each step is half a kick v -= ε G(z) / 2, the reference's exact flow, which
rotates (z, v) by ε, and half a kick. A rotation keeps |z|² + |v|², so

    log ratio = Ψ(z) - Ψ(z') - Σ over kicks of the change in |v|² / 2,

which stays finite as the mesh is refined.
"""

import math

import numpy as np

from pymc_pcn.moves.kernels.transition import PSI, Kernel, Move, State, evaluate, kick
from pymc_pcn.numerics.compiling import jitable
from pymc_pcn.numerics.vectors import copy, dot, rotate
from pymc_pcn.references.geometry import Geometry, PotentialFn


@jitable
def kinetic_gain(velocity: np.ndarray, size: float, force: np.ndarray) -> float:
    """The change in |v|² / 2 when ``size * force`` is added to v."""
    return size * (dot(force, velocity) + size * dot(force, force) / 2)


@jitable
def propose(
    here: State, there: State, move: Move, geometry: Geometry, potential: PotentialFn
) -> float:
    sin, cos, angle = move.beta, math.sqrt(1 - move.beta * move.beta), math.asin(move.beta)
    velocity, state, size, gain = move.noise, here, -angle / 2, 0.0
    copy(there.lifted, here.lifted)
    for _ in range(move.n_kicks):
        gain += kinetic_gain(velocity, size, state.force)
        kick(velocity, size, state, geometry)
        rotate(there.lifted, velocity, cos, sin)
        if not evaluate(there, geometry, potential):
            return -np.inf
        state, size = there, -angle
    gain += kinetic_gain(velocity, -angle / 2, there.force)
    return here.energy[PSI] - there.energy[PSI] - gain


KERNEL = Kernel(propose, uses_gradient=True, uses_path=True)

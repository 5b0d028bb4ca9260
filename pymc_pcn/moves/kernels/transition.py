"""What a kernel works with.

With z standard normal under the reference, the posterior is exp(-Ψ(z)) N(z; 0, I), where

    Ψ = Φ(u) + |ξ|²/2 - |z|²/2.

A lifted vector is z followed by its field, u - u(z = 0). The field is linear in z, so a linear
combination of lifted vectors has the right field with no product with the basis.

Everything here is plain Python that Numba can also compile.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_pcn.numerics import vectors
from pymc_pcn.numerics.compiling import jitable
from pymc_pcn.references.geometry import Geometry, PotentialFn, pull_and_push

PHI, PSI = 0, 1  # places in `State.energy`
ACCEPTANCE, N_EVALS, N_FAILED = 0, 1, 2  # and in `State.tally`


class State(NamedTuple):
    """A point of the chain or a proposal, with what is known there."""

    lifted: np.ndarray
    field: np.ndarray
    byproducts: np.ndarray
    force: np.ndarray  # ∇Ψ on the coordinates that the gradient acts on
    drift: np.ndarray  # the field of `force`; empty if the kernel does not kick
    energy: np.ndarray
    work: np.ndarray  # scratch space, as long as z
    tally: np.ndarray  # shared by all states, like `failure`
    failure: np.ndarray  # the lifted vector and byproducts of the latest evaluation that failed


class Move(NamedTuple):
    """The random inputs of one transition."""

    noise: np.ndarray  # a lifted standard normal vector, which the kernel may overwrite
    uniforms: np.ndarray  # as many as the kernel asked for
    beta: float
    n_kicks: int
    width: float  # above 1, the move is that of `widened.py` and not the kernel's own


# propose(here, there, move, geometry, potential) fills `there` and returns the log acceptance
# ratio: 0 or more to accept for sure, and -inf to reject.
Propose = Callable[[State, State, Move, Geometry, PotentialFn], float]


@dataclass(frozen=True)
class Kernel:
    """A transition, and what it needs."""

    propose: Propose
    uses_gradient: bool = False
    uses_spectrum: bool = False
    uses_path: bool = False
    n_uniforms: int = 0
    uses_beta: bool = True  # false if it finds the size of each move by itself


@jitable
def contraction(beta: float) -> float:
    """c = 1 - sqrt(1 - β²), without cancellation at small β."""
    return beta * beta / (1 + math.sqrt(1 - beta * beta))


@jitable
def complete(state: State, geometry: Geometry) -> bool:
    """Derive Ψ and its gradient from Φ and its gradient; say whether they are finite."""
    z, force, pull = state.lifted, state.force, state.work[: geometry.excess.size]
    vectors.multiply(pull, geometry.excess, z)
    state.energy[PSI] = state.energy[PHI] + vectors.dot(geometry.slope, z)
    state.energy[PSI] += vectors.dot(pull, z) / 2
    if force.size:
        vectors.copy(force, geometry.slope)
        vectors.add_to(force, 1.0, pull)
        gradient = state.byproducts[: state.field.size]
        # Any force is exact, whereas rejecting would cut out a point that has a density.
        vectors.zero_if_not_finite(gradient)
        pull_and_push(geometry.images, geometry.scales, gradient, force, state.drift)
    return math.isfinite(state.energy[PSI] + vectors.dot(force, force))


@jitable
def evaluate(state: State, geometry: Geometry, potential: PotentialFn) -> bool:
    """Fill in a state from its lifted vector, and count that; say whether the result is finite."""
    vectors.combine(state.field, 1.0, geometry.centre, 1.0, state.lifted[geometry.slope.size :])
    state.energy[PHI] = potential(state.field, geometry.params, state.byproducts)
    state.tally[N_EVALS] += 1
    if math.isfinite(state.energy[PHI]) and complete(state, geometry):
        return True
    state.tally[N_FAILED] += 1
    vectors.copy(state.failure[: state.lifted.size], state.lifted)
    vectors.copy(state.failure[state.lifted.size :], state.byproducts)
    return False


@jitable
def kick(lifted: np.ndarray, size: float, state: State, geometry: Geometry) -> None:
    """Add `size` times the state's force, lifted."""
    vectors.add_to(lifted, size, state.force)
    vectors.add_to(lifted[geometry.slope.size :], size, state.drift)

"""What every kernel works on: standardised coordinates, lifted to carry their field.

With z standard normal under the reference, the posterior is exp(-Ψ(z)) N(z; 0, I), where

    Ψ = Φ(u) + |ξ|²/2 - |z|²/2.

A lifted vector is z followed by its field, u - u(z = 0). The field is linear in z, so a linear
combination of lifted vectors has the right field with no product with the basis.

Everything here is plain Python that Numba can also compile.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from pymc_pcn.kernels.products import pull_and_push
from pymc_pcn.kernels.vectors import (
    NO_REFERENCE_COUNTS,
    add_to,
    combine,
    copy,
    dot,
    multiply,
    zero_if_not_finite,
)

jitable = register_jitable(error_model="numpy", **NO_REFERENCE_COUNTS)

# Φ(field, params, memo). It fills `memo`, which starts with ∇Φ if the kernel needs that.
PotentialFn = Callable[[np.ndarray, np.ndarray, np.ndarray], float]


class Geometry(NamedTuple):
    """A reference and a basis, in the form that a transition reads."""

    centre: np.ndarray  # the field at z = 0
    slope: np.ndarray  # the linear part of Ψ - Φ, an entry for each coordinate of z
    excess: np.ndarray  # the diagonal quadratic part of Ψ - Φ, on the leading coordinates
    images: Any  # a row for each coordinate that the gradient acts on, or a MatrixFree
    scales: np.ndarray  # the field of coordinate k is scales[k] * images[k]
    spectrum: np.ndarray  # prior variances over the largest, for kernels that need them
    params: np.ndarray  # the potential's other inputs


class Site(NamedTuple):
    """A point of the chain or a proposal, with what is known there."""

    lifted: np.ndarray
    field: np.ndarray
    memo: np.ndarray
    force: np.ndarray  # ∇Ψ on the coordinates that the gradient acts on
    drift: np.ndarray  # the field of `force`; empty if the kernel does not kick
    energy: np.ndarray  # Φ and Ψ
    work: np.ndarray  # scratch space, as long as z


class Move(NamedTuple):
    """The random inputs of one transition."""

    noise: np.ndarray  # a lifted standard normal vector, which the kernel may overwrite
    beta: float
    n_kicks: int
    width: float  # above 1, the move is the guard of `widened.py` and not the kernel's own


# propose(here, there, move, geometry, potential) fills `there`. It returns the log acceptance
# ratio, NaN if the potential failed, and the number of evaluations that it made.
Propose = Callable[[Site, Site, Move, Geometry, PotentialFn], tuple[float, int]]


@jitable
def contraction(beta: float) -> float:
    """c = 1 - sqrt(1 - β²), without cancellation at small β."""
    return beta * beta / (1 + math.sqrt(1 - beta * beta))


@jitable
def complete(site: Site, geometry: Geometry) -> bool:
    """Derive Ψ and its gradient from Φ and its gradient; say whether they are finite."""
    z, force, pull = site.lifted, site.force, site.work[: geometry.excess.size]
    multiply(pull, geometry.excess, z)
    site.energy[1] = site.energy[0] + dot(geometry.slope, z) + dot(pull, z) / 2
    if force.size:
        copy(force, geometry.slope)
        add_to(force, 1.0, pull)
        gradient = site.memo[: site.field.size]
        # Any force is exact, whereas rejecting would cut out a point that has a density.
        zero_if_not_finite(gradient)
        pull_and_push(geometry.images, geometry.scales, gradient, force, site.drift)
    return math.isfinite(site.energy[1] + dot(force, force))


@jitable
def evaluate(site: Site, geometry: Geometry, potential: PotentialFn) -> bool:
    """Fill in a site from its lifted vector; say whether the result is finite."""
    combine(site.field, 1.0, geometry.centre, 1.0, site.lifted[geometry.slope.size :])
    site.energy[0] = potential(site.field, geometry.params, site.memo)
    return math.isfinite(site.energy[0]) and complete(site, geometry)


@jitable
def kick(lifted: np.ndarray, size: float, site: Site, geometry: Geometry) -> None:
    """Add `size` times the site's force, lifted."""
    add_to(lifted, size, site.force)
    add_to(lifted[geometry.slope.size :], size, site.drift)

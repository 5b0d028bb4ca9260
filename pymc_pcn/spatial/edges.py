"""How short a Matérn range, which is twice the lengthscale, a mesh can show."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

# With linear triangles or tetrahedra an SPDE's variance is within 15% from here on. At one edge it
# is 12 to 37% low, and at half an edge 47 to 78%.
MIN_RANGE_IN_EDGES = 2.0


class MeshScale(NamedTuple):
    """How to read the range of an SPDE from the weights of a precision that it is a factor of."""

    unit_range: float  # in edges, at κ = 1
    stride: int = (
        1  # between the weights for κ⁴, κ² and 1, in a product that an older release pickled
    )


def typical_edge(stiffness: sparse.sparray, mass: sparse.sparray, dim: int) -> float:
    """On a regular grid it is the spacing. The lower quartile ignores a coarse margin."""
    volumes = mass.diagonal() * (mass.sum() / mass.trace())
    return float(np.sqrt(np.quantile(2 * dim * volumes / stiffness.diagonal(), 0.25)))


def warn_if_short(ls: float, edge: float) -> None:
    if 2 * ls < MIN_RANGE_IN_EDGES * edge * (1 - 1e-9):
        warnings.warn(
            f"The range, 2 * ls = {2 * ls:.3g}, is short for this mesh, whose edges are about "
            f"{edge:.3g} long. Below {MIN_RANGE_IN_EDGES:g} edges the field's variance falls away "
            "from `variance`. Refine the mesh, or check that `ls` is in the mesh's units.",
            stacklevel=3,
        )

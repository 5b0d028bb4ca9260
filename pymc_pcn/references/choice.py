"""Choose a factorisation by counting operations."""

from contextlib import suppress

import numpy as np

from pymc_pcn.bases.field_map import FieldMap
from pymc_pcn.references.dense_cholesky import DenseCholesky
from pymc_pcn.references.eigen import Reference, prior_reference
from pymc_pcn.references.low_rank_cholesky import LowRankCholesky
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.references.sparse_cholesky import SparseCholesky

KINDS: dict[str, type[ReferenceMeasure]] = {
    kind.name: kind for kind in (Reference, LowRankCholesky, DenseCholesky, SparseCholesky)
}
SOLVES_PER_FACTOR = 8  # about what a move of θ and the transition after it take


def reference_of(quadratic: Quadratic, field_map: FieldMap) -> ReferenceMeasure:
    """Where a factorisation fails, as at an extreme θ, the prior serves: any reference is exact."""
    with suppress(np.linalg.LinAlgError):
        reference = KINDS[quadratic.factorisation].of(quadratic, field_map)
        if np.isfinite(reference.log_determinant + reference.mean.sum()):
            return reference
    return prior_reference(field_map.n_modes)


def cheapest(field_map: FieldMap, rank: int | None, basis_moves: bool) -> tuple[str, float]:
    """The best kind for a curvature of this `rank`, or for a diagonal one, and its cost."""
    costs = {name: kind.cost(field_map, rank) for name, kind in KINDS.items()}
    totals = {
        name: cost.factor * basis_moves + SOLVES_PER_FACTOR * (cost.solve + cost.overhead)
        for name, cost in costs.items()
        if cost is not None
    }
    return min(totals.items(), key=lambda item: item[1], default=("", np.inf))

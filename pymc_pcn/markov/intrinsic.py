"""Constrain and scale a singular precision, after Sørbye and Rue (2014)."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_pcn.markov.null_space import NullSpace
from pymc_pcn.markov.pencil import Pencil


def scaled(
    matrix: sparse.sparray, null: np.ndarray, supports: np.ndarray, pins: np.ndarray
) -> tuple[NullSpace, Pencil, float]:
    """The constraints, the free nodes' precision, and the scale that makes the typical variance 1.

    That is the geometric mean, on each connected part. `supports` numbers sets of nodes from 0.
    On each set alone, the columns of `null` are orthonormal or zero, and together they span the
    null space. `pins` has a row for each set, with a node for each column.
    """
    n, rank = null.shape
    columns = (supports[:, None] * rank + np.arange(rank)).ravel()
    vectors = sparse.csc_array((null.ravel(), (np.repeat(np.arange(n), rank), columns)))
    held = np.flatnonzero(abs(vectors).sum(axis=0))
    space = NullSpace.of(vectors[:, held], pins.ravel()[held])
    embedding, one = space.embedding, np.ones(1)
    pencil = Pencil([embedding.T @ matrix @ embedding])
    # The diagonal of Π Σ Π, for the pinned field's covariance Σ and the projection Π.
    factor = pencil.factor(one)
    spread = embedding @ factor.solve(factor.solve_transposed(null.T @ embedding)).T
    variances = embedding @ pencil.variances(one) - 2 * np.sum(null * spread, axis=1)
    if len(pins) == 1:
        variances += np.sum(null @ (null.T @ spread) * null, axis=1)
    else:
        inner = np.zeros((len(pins), rank, rank))
        np.add.at(inner, supports, null[:, :, None] * spread[:, None, :])
        variances += np.einsum("ia,iab,ib->i", null, inner[supports], null)
    n_parts, parts = connected_components(matrix, directed=False)
    typical = np.exp(np.bincount(parts, np.log(variances)) / np.bincount(parts))
    if n_parts > 1:
        ratios = sparse.diags_array((typical[parts] / typical[0]) @ embedding)
        pencil = Pencil([ratios @ pencil.matrices[0]])
    return space, pencil, typical[0] ** -0.5

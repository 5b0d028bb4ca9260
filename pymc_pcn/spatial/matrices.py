"""Check the sparse matrices that users give, and the graphs that they describe."""

from typing import Any

import numpy as np
from scipy import sparse

from pymc_pcn.inputs import checks
from pymc_pcn.inputs.labels import Labels, matching_order, node_labels

ASYMMETRY = 1e-6  # relative to the largest entry: less is rounding, as in single precision


def as_symmetric(matrix: Any, name: str, remedy: str, wanted: Labels = None) -> sparse.csr_array:
    """From a sparse or dense matrix, which is not copied, or a DataFrame, put in `wanted` order."""
    order = matching_order(node_labels(matrix), wanted, name)
    labels = [
        list(getattr(matrix, axis, ())) for axis in ("index", "columns") if hasattr(matrix, "iloc")
    ]
    if labels and labels[0] != labels[1] and set(labels[0]) == set(labels[1]):
        matrix = matrix[labels[0]]
    if not sparse.issparse(matrix):
        is_plain = type(matrix) is np.ndarray and matrix.dtype.kind in "biuf"
        matrix = matrix if is_plain else checks.finite_array(matrix, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or 0 in matrix.shape:
        raise ValueError(f"`{name}` must be a square matrix, but has shape {matrix.shape}.")
    if matrix.dtype.kind == "c":
        raise TypeError(f"`{name}` must hold real numbers, not complex ones.")
    found = sparse.csr_array(matrix).astype(np.float64)
    found.eliminate_zeros()
    if not np.isfinite(found.data).all():
        raise ValueError(f"`{name}` holds NaN or infinite values. Remove or replace them.")
    gaps = abs(found - found.T).tocoo()
    if gaps.nnz and gaps.data.max() > ASYMMETRY * np.abs(found.data).max():
        i, j = (int(axis[gaps.data.argmax()]) for axis in (gaps.row, gaps.col))
        raise ValueError(
            f"`{name}` is not symmetric: its entry ({i}, {j}) is {found[i, j]:g}, but ({j}, {i}) "
            f"is {found[j, i]:g}. {remedy}"
        )
    return found if order is None else found[order][:, order]


def as_adjacency(matrix: Any) -> sparse.csr_array:
    remedy = "List each pair of neighbours both ways, as W + W.T does, and do not normalise rows."
    found = as_symmetric(matrix, "W", remedy)
    if found.data.min(initial=0) < 0:
        raise ValueError("`W` has negative entries. Give the adjacency matrix, not the Laplacian.")
    return found


def laplacian(adjacency: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)

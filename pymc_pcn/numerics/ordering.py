"""An order of elimination that leaves a sparse Cholesky factor few entries."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu


def fill_reducing_order(graph: sparse.csr_array, is_rough: bool) -> np.ndarray:
    """`graph` is symmetric, with positive entries and a whole diagonal."""
    # Columns such as an intercept's would come last anyway, and make the search quadratic.
    degrees = np.diff(graph.indptr)
    is_dense = degrees > max(10 * np.sqrt(len(degrees)), 16)
    thin = np.flatnonzero(~is_dense)
    if thin.size:
        rest = graph[thin][:, thin].tocoo()
        # A band has no fill. From its far end, a walk's precision also factors with no rounding.
        is_band = np.abs(rest.row - rest.col).max() * thin.size <= rest.nnz
        thin = (
            thin[::-1]
            if is_band
            else thin[_by_degree(rest, "COLAMD" if is_rough else "MMD_AT_PLUS_A")]
        )
    return np.r_[thin, np.flatnonzero(is_dense)]


def _by_degree(graph: sparse.sparray, method: str) -> np.ndarray:
    matrix = sparse.csc_array(graph + (graph.sum() + 1) * sparse.eye_array(graph.shape[0]))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    # SciPy offers the ordering only with a factorisation, so ask for one that drops all.
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    ilu = spilu(matrix, drop_tol=1, fill_factor=1, permc_spec=method, **options)
    return np.argsort(ilu.perm_c)

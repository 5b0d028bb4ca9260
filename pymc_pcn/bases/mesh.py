"""Whittle–Matérn fields on a finite-element mesh."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
from pytensor.tensor import TensorVariable
from scipy import special
from scipy.sparse.linalg import eigsh

from pymc_pcn.bases.matrix import MatrixBasis, canonical
from pymc_pcn.inputs import checks
from pymc_pcn.inputs.labels import common_labels
from pymc_pcn.spatial.edges import typical_edge, warn_if_short
from pymc_pcn.spatial.matrices import as_symmetric
from pymc_pcn.spatial.triangulation import Mesh
from pymc_pcn.symbolic.values import is_constant

_DEFAULT_RANK = 256
_MAX_TRUNCATION = 0.05


class MeshBasis(MatrixBasis):
    """The Whittle–Matérn field ``(κ² - Δ)^((ν + d/2) / 2) u ∝ white noise`` on a mesh.

    The modes solve ``stiffness φ = μ mass φ`` and are orthonormal under `mass`. Their variances
    are the Matérn spectral density at ``|ω|² = μ``. Far from the boundary the covariance is thus
    ``variance * Matern(dim, nu, ls)``; within about `ls` of it, the boundary condition built into
    the matrices shows. The field has one value for each degree of freedom.

    Parameters
    ----------
    stiffness, mass
        A `Mesh` alone. Or sparse symmetric matrices of ``∫ ∇u·∇v`` and ``∫ u v``. As assembled they
        give a Neumann boundary; restrict both to the interior nodes for a Dirichlet one.
    dim
        With matrices, the dimension ``d`` of the domain: 2 for a plane region or a surface.
    nu
        Smoothness, a fixed positive number.
    ls, variance
        Lengthscale, with ``κ = sqrt(2ν) / ls``, and variance. Either may be a random variable.
    rank
        Number of modes, smoothest first. By default 256, or all on a smaller mesh.
    """

    mesh: Mesh | None = None  # an older pickle has none

    def __init__(
        self,
        stiffness: Any,
        mass: Any = None,
        *,
        dim: int | None = None,
        nu: float,
        ls: float | TensorVariable,
        variance: float | TensorVariable = 1.0,
        rank: int | None = None,
    ) -> None:
        stiffness, mass, dim, self.mesh = mesh_matrices(stiffness, mass, dim)
        half_dim, nu = dim / 2, checks.positive_number(nu, "nu")
        length, amplitude = (
            checks.positive_scalar(ls, "ls"),
            checks.positive_scalar(variance, "variance"),
        )
        n = mass.shape[0]
        wanted = _DEFAULT_RANK if rank is None else checks.positive_integer(rank, "rank")
        frequencies, modes = _laplacian_modes(stiffness, mass, min(wanted, n))

        spread = length**2 * frequencies / (2 * nu)
        peak = (2 * np.pi / nu) ** half_dim * special.poch(nu, half_dim) * length ** (2 * half_dim)
        super().__init__(modes, amplitude * peak * (1 + spread) ** -(nu + half_dim))

        if is_constant(length):
            warn_if_short(length, typical_edge(stiffness, mass, dim))
        if rank is None and wanted < n and is_constant(length):
            # The share of the spectral density beyond the last mode's frequency.
            lost = special.betainc(nu, half_dim, 1 / (1 + spread[-1]))
            if lost > _MAX_TRUNCATION:
                warnings.warn(
                    f"The {wanted} modes of this MeshBasis leave out about {lost:.0%} of the "
                    f"variance. Raise `rank`, or pass rank={wanted} to accept that.",
                    stacklevel=2,
                )


def mesh_matrices(stiffness: Any, mass: Any, dim: Any) -> tuple[Any, Any, int, Mesh | None]:
    """Checked, and with the mesh, if that was given in their place."""
    if isinstance(mesh := stiffness, Mesh):
        if mass is not None or dim not in (None, mesh.dim):
            raise TypeError(
                "A Mesh has its own `mass` and `dim`. Pass it alone, and `ls=` by name."
            )
        return mesh.stiffness.tocsc(), mesh.mass.tocsc(), mesh.dim, mesh
    if mass is None or dim is None:
        raise TypeError("Pass a Mesh, as from Mesh.around, or else `stiffness`, `mass` and `dim`.")
    remedy = (
        "For a Dirichlet boundary remove its rows and columns from both matrices, rather than "
        "overwriting rows."
    )
    labels = common_labels([stiffness, mass])
    stiffness = as_symmetric(stiffness, "stiffness", remedy, labels).tocsc()
    mass = as_symmetric(mass, "mass", remedy, labels).tocsc()
    if stiffness.shape != mass.shape:
        raise ValueError(
            f"`stiffness` has shape {stiffness.shape} but `mass` has {mass.shape}. Assemble "
            "both on the same degrees of freedom."
        )
    if mass.diagonal().min() <= 0 or mass.sum() <= 1e-10 * mass.trace():
        raise ValueError(
            "`mass` is not positive definite. Pass the stiffness matrix first and the mass "
            "matrix second, and remove nodes that belong to no element."
        )
    if stiffness.diagonal().min() <= 0:
        raise ValueError(
            "`stiffness` must have a positive diagonal. Pass the matrix of ∫ ∇u·∇v, which is "
            "minus the Laplacian."
        )
    return stiffness, mass, checks.positive_integer(dim, "dim"), None


def _laplacian_modes(stiffness: Any, mass: Any, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `rank` smallest eigenvalues, increasing, with `mass`-orthonormal modes."""
    n = mass.shape[0]
    dense = 4 * rank > n
    checks.require_memory(
        5 * n * (n if dense else rank),
        f"A MeshBasis of {rank:,} modes on {n:,} nodes",
        "Lower `rank` or coarsen the mesh.",
    )
    finest = stiffness.trace() / mass.trace()
    if dense:
        values, vectors = scipy.linalg.eigh(stiffness.toarray(), mass.toarray())
    else:
        # The shift is just below zero, which is an eigenvalue under a Neumann boundary.
        start = np.random.default_rng(0).standard_normal(n)
        values, vectors = eigsh(stiffness, rank, mass, sigma=-finest / n**2, v0=start)
    if values.min() < -1e-6 * finest:
        raise ValueError(
            f"`stiffness` is not positive semi-definite: it has the eigenvalue {values.min():.3g}. "
            "Pass the matrix of ∫ ∇u·∇v."
        )
    order = np.argsort(values)[:rank]
    return np.maximum(values[order], 0.0), canonical(values[order], vectors[:, order])

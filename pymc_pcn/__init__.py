"""Function-space MCMC for latent Gaussian fields in PyMC."""

from pymc_pcn.bases.dense import DenseBasis
from pymc_pcn.bases.matrix import MatrixBasis
from pymc_pcn.model.prior import KLPrior

__all__ = [
    "DenseBasis",
    "KLPrior",
    "MatrixBasis",
]

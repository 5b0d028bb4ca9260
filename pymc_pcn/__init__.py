"""Function-space MCMC for latent Gaussian fields in PyMC."""

from pymc_pcn.bases.circulant import CirculantBasis
from pymc_pcn.bases.dense import DenseBasis
from pymc_pcn.bases.dna import DNABasis
from pymc_pcn.bases.matern import Matern
from pymc_pcn.bases.matrix import MatrixBasis
from pymc_pcn.bases.mesh import MeshBasis
from pymc_pcn.model.conditional import conditional
from pymc_pcn.model.prior import KLPrior
from pymc_pcn.runs import sample

__all__ = [
    "CirculantBasis",
    "DNABasis",
    "DenseBasis",
    "KLPrior",
    "Matern",
    "MatrixBasis",
    "MeshBasis",
    "conditional",
    "sample",
]

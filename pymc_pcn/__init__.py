"""Function-space MCMC for latent Gaussian fields in PyMC."""

from pymc_pcn.adaptation.online import Schedule
from pymc_pcn.bases.circulant import CirculantBasis
from pymc_pcn.bases.dense import DenseBasis
from pymc_pcn.bases.dna import DNABasis
from pymc_pcn.bases.matern import Matern
from pymc_pcn.bases.matrix import MatrixBasis
from pymc_pcn.bases.mesh import MeshBasis
from pymc_pcn.health import health
from pymc_pcn.kernels.reference import Reference
from pymc_pcn.model.black_box import black_box
from pymc_pcn.model.conditional import conditional
from pymc_pcn.model.prior import KLPrior
from pymc_pcn.plots import plot_field, plot_modes, plot_tuning
from pymc_pcn.runs import sample
from pymc_pcn.steps.aux_marginal import AuxMarginal
from pymc_pcn.steps.inf_hmc import InfHMC
from pymc_pcn.steps.pcn import PCN
from pymc_pcn.steps.pcn_mv import PCN_MV
from pymc_pcn.steps.pcnl import PCNL
from pymc_pcn.steps.pcnl_v import PCNL_V

__all__ = [
    "PCN",
    "PCNL",
    "PCNL_V",
    "PCN_MV",
    "AuxMarginal",
    "CirculantBasis",
    "DNABasis",
    "DenseBasis",
    "InfHMC",
    "KLPrior",
    "Matern",
    "MatrixBasis",
    "MeshBasis",
    "Reference",
    "Schedule",
    "black_box",
    "conditional",
    "health",
    "plot_field",
    "plot_modes",
    "plot_tuning",
    "sample",
]

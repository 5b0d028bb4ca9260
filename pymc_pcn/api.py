"""The public names."""

# ruff: noqa: F401

from pymc_pcn.bases.circulant import CirculantBasis
from pymc_pcn.bases.dense import DenseBasis
from pymc_pcn.bases.dna import DNABasis
from pymc_pcn.bases.matern import Matern
from pymc_pcn.bases.matrix import MatrixBasis
from pymc_pcn.bases.mesh import MeshBasis
from pymc_pcn.checking.cross_validation import loo
from pymc_pcn.checking.marginal_likelihood import evidence
from pymc_pcn.diagnostics.field_plots import plot_field
from pymc_pcn.diagnostics.health import health
from pymc_pcn.diagnostics.plots import plot_modes, plot_tuning
from pymc_pcn.priors.black_box import black_box
from pymc_pcn.priors.bym2 import BYM2
from pymc_pcn.priors.conditional import conditional
from pymc_pcn.priors.gmrf import GMRF
from pymc_pcn.priors.interpolation import interpolate
from pymc_pcn.priors.kl_prior import KLPrior
from pymc_pcn.priors.penalised import PCLengthscale, PCSigma
from pymc_pcn.priors.precisions import SPDE, Besag, Intrinsic
from pymc_pcn.priors.temporal import AR1, IID, RandomWalk
from pymc_pcn.priors.vecchia import Vecchia
from pymc_pcn.references.eigen import Reference
from pymc_pcn.runs import load, sample
from pymc_pcn.spatial.adjacency import adjacency
from pymc_pcn.spatial.triangulation import Mesh
from pymc_pcn.steps.auto import auto
from pymc_pcn.steps.aux_marginal import AuxMarginal
from pymc_pcn.steps.elliptical import EllipticalSlice
from pymc_pcn.steps.inf_hmc import InfHMC
from pymc_pcn.steps.pcn import PCN, PCN_MV
from pymc_pcn.steps.pcn_langevin import PCNL, PCNL_V
from pymc_pcn.tuning.schedule import Schedule

__all__ = [name for name in dir() if not name.startswith("_")]

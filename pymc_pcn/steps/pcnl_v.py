"""The PCNL_V step."""

from pymc_pcn.kernels import langevin
from pymc_pcn.kernels.run import Kernel
from pymc_pcn.steps.families import AdaptiveStep


class PCNL_V(AdaptiveStep):
    """Langevin moves, preconditioned by a learnt covariance.

    See :class:`~pymc_pcn.steps.families.AdaptiveStep` for the keywords.
    """

    name = "pcnl_v"
    kernel = Kernel(langevin.propose, uses_gradient=True)
    default_target_accept = 0.54

"""The PCNL step."""

from pymc_pcn.kernels import langevin
from pymc_pcn.kernels.run import Kernel
from pymc_pcn.steps.families import PriorStep


class PCNL(PriorStep):
    """Preconditioned Crank–Nicolson Langevin: pCN with a drift along the gradient.

    See :class:`~pymc_pcn.steps.families.PriorStep` for the keywords.
    """

    name = "pcnl"
    kernel = Kernel(langevin.propose, uses_gradient=True)
    default_target_accept = 0.54

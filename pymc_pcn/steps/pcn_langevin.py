"""The pCNL steps, which add a Langevin drift."""

from pymc_pcn.moves.kernels import langevin
from pymc_pcn.steps.families import AdaptiveStep, PriorStep


class PCNL(PriorStep):
    """Preconditioned Crank–Nicolson Langevin: pCN with a drift along the gradient.

    See :class:`~pymc_pcn.steps.families.PriorStep` for the keywords.
    """

    name = "pcnl"
    kernel = langevin.KERNEL
    default_target_accept = 0.54


class PCNL_V(AdaptiveStep):
    """Langevin moves, preconditioned by a learnt covariance.

    See :class:`~pymc_pcn.steps.families.AdaptiveStep` for the keywords.
    """

    name = "pcnl_v"
    kernel = langevin.KERNEL
    default_target_accept = 0.54

"""The pCN steps, whose moves need no gradient."""

from pymc_pcn.moves.kernels import crank_nicolson
from pymc_pcn.steps.families import AdaptiveStep, PriorStep


class PCN(PriorStep):
    """Preconditioned Crank–Nicolson: no gradient, and only the step size is tuned.

    See :class:`~pymc_pcn.steps.families.PriorStep` for the keywords.
    """

    name = "pcn"
    kernel = crank_nicolson.KERNEL
    default_target_accept = 0.234


class PCN_MV(AdaptiveStep):
    """pCN about a learnt mean and covariance. Its moves need no gradient.

    See :class:`~pymc_pcn.steps.families.AdaptiveStep` for the keywords.
    """

    name = "pcn_mv"
    kernel = crank_nicolson.KERNEL
    default_target_accept = 0.234

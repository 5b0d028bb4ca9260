"""The PCN_MV step."""

from pymc_pcn.kernels import crank_nicolson
from pymc_pcn.kernels.run import Kernel
from pymc_pcn.steps.families import AdaptiveStep


class PCN_MV(AdaptiveStep):
    """pCN about a learnt mean and covariance. Its moves need no gradient.

    See :class:`~pymc_pcn.steps.families.AdaptiveStep` for the keywords.
    """

    name = "pcn_mv"
    kernel = Kernel(crank_nicolson.propose)
    default_target_accept = 0.234

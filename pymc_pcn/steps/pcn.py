"""The PCN step."""

from pymc_pcn.kernels import crank_nicolson
from pymc_pcn.kernels.run import Kernel
from pymc_pcn.steps.families import PriorStep


class PCN(PriorStep):
    """Preconditioned Crank–Nicolson: no gradient, and only the step size is tuned.

    See :class:`~pymc_pcn.steps.families.PriorStep` for the keywords.
    """

    name = "pcn"
    kernel = Kernel(crank_nicolson.propose)
    default_target_accept = 0.234

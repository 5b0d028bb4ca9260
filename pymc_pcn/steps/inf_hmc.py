"""The InfHMC step."""

from pymc_pcn.moves.kernels import hamiltonian
from pymc_pcn.steps.families import AdaptiveStep


class InfHMC(AdaptiveStep):
    """Hamiltonian moves that rotate exactly under a learnt reference, and kick with the rest.

    ``beta`` is the sine of the largest angle between kicks. The path length is tuned too, and
    both are jittered.

    See :class:`~pymc_pcn.steps.families.AdaptiveStep` for the keywords.
    """

    name = "inf_hmc"
    kernel = hamiltonian.KERNEL
    default_target_accept = 0.75

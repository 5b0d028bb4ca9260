"""The AuxMarginal step."""

from pymc_pcn.moves.kernels import marginal
from pymc_pcn.steps.families import PriorStep


class AuxMarginal(PriorStep):
    """The marginal gradient sampler (mGrad) of Titsias and Papaspiliopoulos (2018).

    ``beta`` is the step of the mode with the largest prior variance; the others take larger ones.

    See :class:`~pymc_pcn.steps.families.PriorStep` for the keywords.
    """

    name = "aux_marginal"
    kernel = marginal.KERNEL
    default_target_accept = 0.54

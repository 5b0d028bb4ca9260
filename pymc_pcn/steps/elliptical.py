"""The EllipticalSlice step."""

from pymc_pcn.moves.kernels import elliptical_slice
from pymc_pcn.steps.families import AdaptiveStep


class EllipticalSlice(AdaptiveStep):
    """Elliptical slice sampling (Murray, Adams and MacKay, 2010) about a learnt reference.

    Its moves need no gradient and no step size. Each takes one evaluation if the reference is the
    posterior, and more the worse it fits.

    See :class:`~pymc_pcn.steps.families.AdaptiveStep` for the keywords, less the two that set a
    step size.
    """

    name = "elliptical_slice"
    kernel = elliptical_slice.KERNEL

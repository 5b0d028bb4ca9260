"""Find the scales whose priors reach down to zero, which `references/scales.py` bends."""

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_pcn.symbolic.values import interpret, is_constant

KNEE = 1.5  # as a scale, over the prior's density at zero


def knees_of(prior: Variable, shape: tuple[int, ...]) -> np.ndarray:
    """For each element; NaN unless the density is fixed, proper and level at zero."""
    unknown = np.full(shape, np.nan).ravel()
    if isinstance(prior.owner.op, pm.HalfFlat):
        return unknown
    try:
        densities = [pm.logp(prior, np.full(shape, x, prior.dtype)) for x in (1e-12, 1e-18)]
    except NotImplementedError:
        return unknown
    if densities[0].ndim != len(shape) or not is_constant(densities[0]):
        return unknown
    with np.errstate(all="ignore"):
        near, nearer = map(np.ravel, interpret([], densities)())
        return np.where(abs(near - nearer) < 1e-3, np.log(KNEE) - nearer, np.nan)

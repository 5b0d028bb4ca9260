"""The marginal gradient sampler (mGrad) of Titsias and Papaspiliopoulos (2018).

In whitened coefficients it is pCNL with a step for each mode: with prior variances λ,

    c_k = δ / (δ + 2 λ_k),    z'_k = (1 - c_k) z_k - c_k G_k + sqrt(c_k (2 - c_k)) ζ_k.

β is the step of the leading mode, so that (0, 1] covers every δ = 2 λ_1 c / (1 - c).
"""

import numpy as np

from pymc_pcn.moves.kernels.langevin import log_ratio
from pymc_pcn.moves.kernels.transition import Kernel, Move, State, contraction, evaluate
from pymc_pcn.numerics.compiling import jitable, vectorised
from pymc_pcn.references.geometry import Geometry, PotentialFn, push


@vectorised
def _steps(c: np.ndarray, leading: float, spectrum: np.ndarray) -> None:
    for k in range(c.size):
        c[k] = leading / (leading + (1 - leading) * spectrum[k])


@vectorised
def _shift(
    out: np.ndarray, z: np.ndarray, force: np.ndarray, noise: np.ndarray, c: np.ndarray
) -> None:
    for k in range(c.size):
        out[k] = (1 - c[k]) * z[k] - c[k] * force[k] + np.sqrt(c[k] * (2 - c[k])) * noise[k]


@jitable
def propose(
    here: State, there: State, move: Move, geometry: Geometry, potential: PotentialFn
) -> float:
    c = here.work
    _steps(c, contraction(move.beta), geometry.spectrum)
    _shift(there.lifted, here.lifted, here.force, move.noise, c)
    push(geometry.images, geometry.scales, there.lifted[: c.size], there.lifted[c.size :])
    if not evaluate(there, geometry, potential):
        return -np.inf
    return log_ratio(here, there, c)


KERNEL = Kernel(propose, uses_gradient=True, uses_spectrum=True)

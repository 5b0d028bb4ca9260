"""Whether the reference becomes poor in a tail of θ, before the chain has stalled there.

Under an exact reference, Ψ(θ, z) would not depend on z. The *strain* of a step in θ is the variance
over z of the change in Ψ: the noise in the log ratio of a move that keeps z fixed.
"""

import numpy as np

from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.problem.taped import MAX_WALKED
from pymc_pcn.references.quadratic import Quadratic
from pymc_pcn.tapes.vector import Level

REACH = 2.5  # of each step, in deviations of θ
MOST_STRAIN, N_DRAWS = 2.0, 8


def is_strained(
    posterior: Posterior, quadratic: Quadratic | None, centre: np.ndarray, root: np.ndarray
) -> bool:
    """Along any axis. `root` is that of θ's covariance, by which the rest of θ follows a step."""
    routines = posterior.routines(quadratic)
    if routines is None or quadratic is None or centre.size > MAX_WALKED:
        return False
    program = routines.program(quadratic, centre, posterior.context, posterior.with_gradient, False)
    noise = np.random.default_rng(0).standard_normal((N_DRAWS, routines.z.size))
    program[routines.squares][:] = 1.0

    def residuals(hyper: np.ndarray) -> np.ndarray | None:
        if not np.isfinite(program.run(Level.HYPER, hyper)):
            return None  # the chain cannot go there
        return np.array([program.run("residual", z) for z in noise])

    if (resting := residuals(centre)) is None:
        return False
    steps = REACH * (root / np.linalg.norm(root, axis=1)[:, None]) @ root.T
    ends = (residuals(centre + step) for step in np.r_[steps, -steps])
    return any(not np.var(end - resting, ddof=1) <= MOST_STRAIN for end in ends if end is not None)

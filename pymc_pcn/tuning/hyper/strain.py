"""Along which hyperparameters the reference becomes poor, before the chain has stalled there.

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


def strained_places(
    posterior: Posterior, quadratic: Quadratic | None, centre: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """The worst first. `root` is that of θ's covariance, by which the rest of θ follows a step."""
    routines = posterior.taped.routines(quadratic) if posterior.taped and quadratic else None
    if routines is None or quadratic is None or centre.size > MAX_WALKED:
        return np.empty(0, int)
    program = routines.program(quadratic, centre, posterior.context, posterior.with_gradient, False)
    noise = np.random.default_rng(0).standard_normal((N_DRAWS, routines.z.size))
    program[routines.squares][:] = 1.0

    def residuals(hyper: np.ndarray) -> np.ndarray:
        if not np.isfinite(program.run(Level.HYPER, hyper)):
            return np.full(N_DRAWS, np.nan)  # the chain cannot go there
        return np.array([program.run("residual", z) for z in noise])

    resting = residuals(centre)
    steps = REACH * root @ root.T / np.linalg.norm(root, axis=1)[:, None]
    changes = [[residuals(centre + x) - resting for x in (step, -step)] for step in steps]

    strains = np.nan_to_num(np.var(changes, axis=2, ddof=1)).max(axis=1)
    return np.argsort(-strains)[: np.sum(strains > MOST_STRAIN)]

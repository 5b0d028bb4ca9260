"""Along which hyperparameters the reference becomes poor, before the chain has stalled there.

Under an exact reference, Ψ(θ, z) would not depend on z. The *strain* of a step in θ is the variance
over z of the change in Ψ: the noise in the log ratio of a move that keeps z fixed.
"""

from collections.abc import Callable

import numpy as np

from pymc_pcn.problem.likelihood import Infeasible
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

    def residuals(hyper: np.ndarray) -> np.ndarray | None:
        if not np.isfinite(program.run(Level.HYPER, hyper)):
            return None
        return np.array([program.run("residual", z) for z in noise])

    resting = residuals(centre)
    strains = np.array([_strain(residuals, resting, centre, root, i) for i in range(centre.size)])
    return np.argsort(-strains)[: np.sum(strains > MOST_STRAIN)]


def strain_along(posterior: Posterior, quadratic: Quadratic, root: np.ndarray, place: int) -> float:
    """About the present θ, for a quadratic that is not worth a tape until it is chosen."""
    here = posterior.context
    noise = np.random.default_rng(0).standard_normal((N_DRAWS, here.field_map.n_modes))

    def residuals(hyper: np.ndarray) -> np.ndarray | None:
        try:
            context = posterior.condition(hyper, here)
        except Infeasible:
            return None
        draws = map(posterior.reference(quadratic, context).colour, noise)
        return np.array([posterior.locate(x, context).potential + x @ x / 2 for x in draws])

    return _strain(residuals, residuals(here.hyper), here.hyper, root, place)


def _strain(
    residuals: Callable[[np.ndarray], np.ndarray | None],
    resting: np.ndarray | None,
    centre: np.ndarray,
    root: np.ndarray,
    place: int,
) -> float:
    """On the worse side. `residuals` gives None at a θ to which the chain cannot go."""
    if resting is None:
        return 0.0
    step = REACH * root @ root[place] / np.linalg.norm(root[place])
    ends = (residuals(centre + x) for x in (step, -step))
    strains = [np.var(end - resting, ddof=1) for end in ends if end is not None]
    return float(np.nan_to_num(strains, nan=np.inf, posinf=np.inf).max(initial=0))

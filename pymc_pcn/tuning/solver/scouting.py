"""Solves in tuning that only teach the emulator, at the points of a wider and bolder chain.

An emulator that has not seen a tail of the posterior takes it for a wall. The true chain then
seldom goes there, and stalls when it does. So a scout samples a flattened emulator, hardly
corrected.
"""

import numpy as np

from pymc_pcn.moves.delayed import Subchain, has_moved
from pymc_pcn.moves.interface import Parameters, State
from pymc_pcn.references.coordinates import Position
from pymc_pcn.surrogates.linearisation import modelled
from pymc_pcn.tuning.learner import Window
from pymc_pcn.tuning.solver.cheap_learner import CheapLearner
from pymc_pcn.tuning.survival import survived

HEAT = 2.0  # more would reach farther, and leave fewer points where the posterior is
LENIENCE = 30.0  # by how much the true Φ may typically exceed the emulator's, where the scout goes
TARGET_ACCEPT = 0.6
N_RUNS = 3  # of paths for each solve, since points that differ teach more
MOST_SHARE, NEEDLESS = 0.75, 0.6  # of tuning's solves; none, once so many full paths are accepted


def send_scout(learner: CheapLearner, substeps: int, parameters: Parameters, window: Window) -> int:
    """Give it some of a draw's `substeps`. Returns how many."""
    posterior, screen, rng = window.posterior, parameters.screen, window.rng
    if screen is None:
        return 0
    share = float(np.clip(2 * (NEEDLESS - screen.full_acceptance), 0, MOST_SHARE))
    count, state = rng.binomial(substeps, share), State(posterior.context, window.position)
    for _ in range(count):
        _scout(learner, Subchain(state, parameters, rng), window.position)
    with survived("a new cheap model"):
        learner.observe(window, is_scouts=True)
    posterior.solves, posterior.coarse_solves = [], []
    return count


def _scout(learner: CheapLearner, subchain: Subchain, chain: Position) -> None:
    """One move, and one solve."""
    posterior, rng, reach = subchain.posterior, subchain.rng, learner.scouts_reach
    heated = modelled(posterior, subchain.cheap.emulator, HEAT)
    at = heated.locate(chain.coeffs if learner.scout is None else learner.scout, posterior.context)
    start, length = at, subchain.cheap.full_path * reach.beta
    for _ in range(N_RUNS if np.isfinite(at.potential) else 0):
        at = subchain.follow_paths(heated, at, length)
    probability = 0.0
    if has_moved(start, at):
        excess = posterior.locate(at.coeffs, posterior.context).potential - HEAT * at.potential
        probability = float(np.nan_to_num(np.exp(-np.maximum(excess, 0) / LENIENCE)))
    reach.update(probability, TARGET_ACCEPT, 1)
    if rng.random() < probability:
        learner.scout = at.coeffs
    elif rng.random() < 0.1:
        learner.scout = None  # lest it be stranded where the emulator is wrong all round

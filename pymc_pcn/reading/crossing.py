"""Tell the slopes of a product from its scales.

In ``slope[item] * ability[person]`` each ability meets many slopes, so the two are *crossed*. In
``sd[group] * z[member]`` each z has one scale, and the two would make a funnel in one block.
"""

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.symbolic.evaluator import Evaluator, Point
from pymc_pcn.symbolic.rewrites import rewrite

N_TRIED = 16  # values of the effect
MAIN_SHARE = 0.3  # of the largest change; smaller ones may only come from a constraint


def is_crossed(
    model: pm.Model, product: Variable, slopes: Variable, effect: Variable, point: Point
) -> bool:
    """Whether a typical value of `effect` meets several of `slopes` in `product`."""
    evaluator = Evaluator(rewrite(model.replace_rvs_by_values([product]), "lower_xtensor"))
    rng = np.random.default_rng(0)
    first, second = (model.rvs_to_values[rv].name for rv in (slopes, effect))
    start = {name: np.array(x) for name, x in point.items()}
    for name in (first, second):
        start[name] += rng.uniform(0.1, 0.2, start[name].shape)

    def moved(name: str, indices: np.ndarray) -> np.ndarray:
        value = start[name].copy()
        value.flat[indices] += 0.1
        return evaluator.read(evaluator(start | {name: value}), *evaluator.outputs)

    try:
        level = moved(first, np.empty(0, int))
        has_odd_slope = moved(first, np.arange(1, start[first].size, 2)) != level
        changes = [abs(moved(second, i) - level) for i in rng.choice(start[second].size, N_TRIED)]
    except Infeasible:
        return False
    met = [has_odd_slope[change > MAIN_SHARE * change.max()] for change in changes]
    is_mixed = [own.any() and not own.all() for own in met if own.size]
    return sum(is_mixed) > len(is_mixed) / 3

"""Missing responses that nothing reads. They are left out of the chain, and drawn after each draw.

Their density integrates to 1, so the chain keeps the marginal posterior of all else.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_pcn.compat.names import MISSING_SUFFIX
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.symbolic.evaluator import Evaluator, Point
from pymc_pcn.symbolic.traversal import calls_solver, nodes_of


def missing_responses(model: pm.Model) -> list[Variable]:
    """Those that PyMC has split off an observed variable, and that it takes no solve to draw."""
    missing = [rv for rv in model.free_RVs if rv.name.endswith(MISSING_SUFFIX)]
    inputs = [x for rv in model.basic_RVs for x in rv.owner.inputs]
    read = set(ancestors([*inputs, *model.potentials])) if missing else set()
    return [
        rv
        for rv in missing
        if rv not in read and _can_draw(rv.owner.op)
        if not any(calls_solver(node.op) for node in nodes_of([rv]))
    ]


def _can_draw(op: object) -> bool:
    """A user's own distribution may have no sampler, or one that its density disagrees with."""
    is_known = type(op).__module__.startswith(("pytensor.", "pymc.distributions."))
    return isinstance(op, RandomVariable) and is_known and "Custom" not in type(op).__name__


class Forward:
    def __init__(self, model: pm.Model, rvs: Sequence[Variable]) -> None:
        self.names, draws = [model.rvs_to_values[rv].name for rv in rvs], []
        for name, rv in zip(self.names, rvs, strict=True):
            rng, *given = rv.owner.inputs
            inputs = [rng.type(f"generator of {name}"), *model.replace_rvs_by_values(given)]
            op = copy(rv.owner.op)
            op.inplace = True  # a copy of the generator would cost more than the draw
            draw, transform = op.make_node(*inputs).outputs[1], model.rvs_to_transforms[rv]
            draws.append(draw if transform is None else transform.forward(draw, *inputs))
        self._evaluator = Evaluator(draws)

    def __call__(self, point: Point, rng: np.random.Generator) -> dict[str, np.ndarray] | None:
        """None if the parameters are past what can be drawn, as an overflowing rate is."""
        own: dict = {f"generator of {name}": rng for name in self.names}
        try:
            values = self._evaluator({**point, **own})
        except (Infeasible, ValueError):
            return None
        draws = [np.array(self._evaluator.read(values, x)) for x in self._evaluator.outputs]
        is_finite = all(np.isfinite(draw).all() for draw in draws)
        return dict(zip(self.names, draws, strict=True)) if is_finite else None

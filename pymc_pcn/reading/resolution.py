"""Whether the meshes of a model are fine enough for its fields."""

from collections.abc import Callable, Collection

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pcn.gaussians.gmrf_rv import GMRFRV
from pymc_pcn.symbolic.evaluator import Evaluator, Point
from pymc_pcn.symbolic.traversal import names_under


def ranges_in_edges(model: pm.Model) -> list[TensorVariable]:
    """For each SPDE, its range over its mesh's typical edge, as a graph of the model's variables.

    It is read from the field's own inputs, so it is right for a copy of the model too.
    """
    ranges = []
    for field in model.basic_RVs:
        if isinstance(field.owner.op, GMRFRV):
            lattice = field.owner.op.lattice
            for axis, weights in zip(
                lattice.axes, lattice.split(field.owner.inputs[-1]), strict=True
            ):
                for unit_range, stride in axis.meshes:
                    powers = abs(weights).reshape((-1, 3, stride)).sum(axis=(0, 2))
                    ranges.append(unit_range * pt.sqrt(powers[2] / powers[1]))
    return ranges


def shortest_range(model: pm.Model, names: Collection[str]) -> Callable[[Point], float] | None:
    """The least of those that the variables so named decide, as a function. None if none is."""
    graphs = model.replace_rvs_by_values(ranges_in_edges(model))
    graphs = [graph for graph in graphs if names_under([graph], model.value_vars) <= set(names)]
    if not graphs:
        return None
    evaluator = Evaluator(graphs)

    def shortest(point: Point) -> float:
        values = evaluator(point)
        return float(min(evaluator.read(values, graph) for graph in graphs))

    return shortest

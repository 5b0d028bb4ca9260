"""What a model's structure says of its free variables: which are Gaussian, and how they meet."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pymc as pm
from pytensor import scalar
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_pcn.graph.gaussians.kinds import free_variable, recognise
from pymc_pcn.graph.gaussians.stand_in import StandIn
from pymc_pcn.graph.traversal import calls_solver, nodes_of

# A random walk in more dimensions than this does no better than leaving them to NUTS.
MAX_HYPER = 12


class Survey:
    """A model's free variables, and which of them suit the block if `moved` are kept out of it."""

    def __init__(
        self,
        model: pm.Model,
        point: Mapping[str, np.ndarray],
        moved: Sequence[Variable] = (),
        takes_flat: bool = True,
    ) -> None:
        self.model, self.parents, self.point = model, _free_parents(model), point
        self.sizes = {rv: np.size(point[model.rvs_to_values[rv].name]) for rv in model.free_RVs}
        found = {rv: recognise(free_variable(model, rv, point)) for rv in model.free_RVs}
        self.gaussians = {rv: gaussian for rv, gaussian in found.items() if gaussian}
        # Finding a flat coefficient's scale would spend solves.
        takes_flat = takes_flat and not self.calls_solver
        candidates = [
            rv
            for rv, g in self.gaussians.items()
            if rv not in moved and (takes_flat or not g.flat.size)
        ]
        scaling = self._scaling(candidates)
        self.suitable = [rv for rv in candidates if rv not in scaling] or candidates

    def _behind(self, graphs: Sequence[Variable]) -> frozenset:
        """The nearest free variables."""
        return frozenset(ancestors(graphs, blockers=self.sizes)).intersection(self.sizes)

    def _scaling(self, gaussians: Sequence[Variable]) -> set[Variable]:
        """Small Gaussian variables that multiply larger ones, such as a log-lengthscale.

        Inside the block they would make the field nonlinear, and cost a factorisation a transition.
        """

        def largest(rvs: frozenset) -> int:
            return max((self.sizes[rv] for rv in rvs if rv in gaussians), default=0)

        spreads = {rv: self._behind(self.gaussians[rv].spreads) for rv in gaussians}
        pairs = [(rvs.intersection(gaussians), self.sizes[rv]) for rv, rvs in spreads.items()]
        for node in nodes_of([*self.model.basic_RVs, *self.model.potentials]):
            inputs = [
                self.parents.get(variable, frozenset()) for variable in dict.fromkeys(node.inputs)
            ]
            if _is_product(node.op):
                pairs += [(a, largest(b)) for a, b in permutations(inputs, 2)]
            elif (
                node.outputs[-1] in self.model.observed_RVs
                and max(map(largest, inputs)) > MAX_HYPER
            ):
                # Beside a field, a log noise level would spoil the likelihood's diagonal curvature.
                small = [own for own in inputs if largest(own) <= MAX_HYPER]
                shared = frozenset().union(*(own for own in inputs if own not in small))
                pairs += [(own - shared, MAX_HYPER + 1) for own in small]
        return {
            rv for rvs, size in pairs for rv in rvs if self.sizes[rv] < min(size, MAX_HYPER + 1)
        }

    @property
    def calls_solver(self) -> bool:
        nodes = nodes_of([*self.model.basic_RVs, *self.model.potentials])
        return any(calls_solver(node.op) for node in nodes)

    def solver_inputs(self, block: Sequence[Variable]) -> list[Variable]:
        """Other continuous variables that a solver reads, but for small ones that scale `block`.

        Moved alone, one of these could go no farther than the data allow with the field fixed.
        """
        nodes, behind = nodes_of([*self.model.basic_RVs, *self.model.potentials]), self._behind
        read = behind([x for node in nodes if calls_solver(node.op) for x in node.inputs])
        if not read:
            return []
        read |= behind([x for rv in block if rv in read for x in self.gaussians[rv].means])
        linear, scales = set(block), behind([x for rv in block for x in self.gaussians[rv].spreads])
        for node in nodes:
            if not linear.isdisjoint(node.inputs) and _keeps_linear(node.op):
                linear.update(output for output in node.outputs if output not in self.sizes)
                if _is_product(node.op):
                    scales |= behind([x for x in node.inputs if x not in linear])
        return [
            rv
            for rv in self.model.free_RVs
            if rv in read and rv not in block and rv.dtype.startswith("float")
            if (rv not in scales or self.sizes[rv] > MAX_HYPER) and self._can_join(rv)
        ]

    def _can_join(self, rv: Variable) -> bool:
        if rv in self.gaussians:
            return not self.gaussians[rv].flat.size
        return StandIn.of(self.model, rv, self.point).is_sound

    def tied_to(self, block: Sequence[Variable]) -> list[Variable]:
        """The other continuous variables that terms of the log-density link to `block`."""
        model, linked = self.model, set(block)
        terms = [
            self.parents.get(term, frozenset()) for term in [*model.observed_RVs, *model.potentials]
        ]
        for rv in model.free_RVs:
            terms.append(frozenset([rv]).union(*(self.parents.get(v, ()) for v in rv.owner.inputs)))
        while new := {rv for term in terms if term & linked for rv in term} - linked:
            linked |= new
        return [
            rv
            for rv in model.free_RVs
            if rv in linked - set(block) and rv.dtype.startswith("float")
        ]


def _free_parents(model: pm.Model) -> dict[Variable, frozenset]:
    """For each variable of the graph, the nearest free variables on which it depends."""
    parents = {rv: frozenset([rv]) for rv in model.free_RVs}
    for node in nodes_of([*model.basic_RVs, *model.potentials, *model.deterministics]):
        found = frozenset().union(*(parents.get(variable, ()) for variable in node.inputs))
        for output in node.outputs:
            parents.setdefault(output, found)
    return parents


def _is_product(op: Any) -> bool:
    # By name, since `pymc.dims` has a class of its own.
    is_dot = type(getattr(op, "core_op", op)).__name__ in ("Dot", "XDot")
    return is_dot or isinstance(getattr(op, "scalar_op", None), scalar.Mul | scalar.TrueDiv)


def _keeps_linear(op: Any) -> bool:
    """Roughly, which is enough: any split is exact."""
    kinds = scalar.Add | scalar.Sub | scalar.Neg | scalar.Mul | scalar.TrueDiv | scalar.Cast
    return not calls_solver(op) and (
        not hasattr(op, "scalar_op") or isinstance(op.scalar_op, kinds)
    )

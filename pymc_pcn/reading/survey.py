"""What a model's structure says of its free variables: which are Gaussian, and how they meet."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
import pymc as pm
from pytensor import scalar
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape, Shape_i

from pymc_pcn.compat.tensors import CHOLESKY
from pymc_pcn.gaussians.kinds import free_variable, recognise
from pymc_pcn.gaussians.stand_in import StandIn
from pymc_pcn.problem.taped import MAX_WALKED
from pymc_pcn.reading.crossing import is_crossed
from pymc_pcn.reading.forward import missing_responses
from pymc_pcn.symbolic.traversal import calls_solver, nodes_of

MAX_HYPER = 100  # with more hyperparameters, paths do no better than NUTS
MOST_SCALES = 4  # a longer vector that is crossed with an effect moves with it, as its slopes
FIELD_RATIO = 4  # many Gaussian values count as scales only of at least this many times as many


class Survey:
    """A model's free variables, and which of them suit the block if `moved` are kept out of it.

    A Gaussian may stand in for a flat prior, or for a heavy-tailed one of `most_heavy` values.
    Missing responses are drawn `forward`, unless they are `moved` or `kept`.
    """

    def __init__(
        self,
        model: pm.Model,
        point: Mapping[str, np.ndarray],
        moved: Sequence[Variable] = (),
        takes_flat: bool = True,
        most_heavy: float = np.inf,
        kept: Sequence[Variable] = (),
    ) -> None:
        self.model, self.parents, self.point = model, _free_parents(model), point
        self.forward = [rv for rv in missing_responses(model) if rv not in (*moved, *kept)]
        free = [rv for rv in model.free_RVs if rv not in self.forward]
        self.sizes = {rv: np.size(point[model.rvs_to_values[rv].name]) for rv in free}
        found = {rv: recognise(free_variable(model, rv, point)) for rv in free}
        self.gaussians = {rv: gaussian for rv, gaussian in found.items() if gaussian}
        # Finding a flat coefficient's scale would spend solves.
        takes_flat = takes_flat and not self.calls_solver
        candidates = [
            rv
            for rv, g in self.gaussians.items()
            if rv not in moved and (takes_flat or not g.flat.size)
            if g.is_gaussian or (takes_flat and self.sizes[rv] <= most_heavy)
        ]
        scaling = self._scaling(candidates)
        if takes_flat and scaling and not self.factors():
            scaling = {rv for rv in scaling if not self._are_slopes(rv, candidates)}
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

        def are_plain(rvs: frozenset) -> bool:
            """Effects that are many, or centred with an unknown spread, do better in the block."""
            return not any(spreads.get(rv) or self.sizes.get(rv, 0) > MAX_WALKED for rv in rvs)

        spreads = {rv: self._behind(self.gaussians[rv].spreads) for rv in gaussians}
        pairs = [(own, frozenset([rv])) for rv, own in spreads.items()]
        for node in self._nodes:
            inputs = [
                self.parents.get(variable, frozenset()) for variable in dict.fromkeys(node.inputs)
            ]
            if _is_product(node.op):
                pairs += permutations(inputs, 2)
            elif node.outputs[-1] in self.model.observed_RVs:
                # With the field in one block, a noise level would make a funnel.
                most = min(max(map(largest, inputs)) - 1, MAX_WALKED)
                small = [own for own in inputs if largest(own) <= most and are_plain(own)]
                shared = frozenset().union(*(own for own in inputs if own not in small))
                pairs += [(own - shared, shared) for own in small]
        scaled: dict[Variable, set] = defaultdict(set)
        for rvs, others in pairs:
            for rv in rvs.intersection(gaussians):
                scaled[rv] |= others.intersection(gaussians) - {rv}
        return {
            rv
            for rv, others in scaled.items()
            if self.sizes[rv] < min(largest(frozenset(others)), MAX_WALKED + 1)
            or MAX_WALKED < self.sizes[rv] <= min(self.total(others) / FIELD_RATIO, MAX_HYPER)
        }

    def total(self, rvs: Iterable[Variable]) -> int:
        return sum(self.sizes[rv] for rv in rvs)

    @cached_property
    def _nodes(self) -> list[Apply]:
        return nodes_of([*self.model.basic_RVs, *self.model.potentials])

    def factors(self) -> list[Variable]:
        """Gaussian arrays that multiply each other, signs and all, as in a neural network."""
        signed = {rv: frozenset([rv] * (self.sizes[rv] > 1)) for rv in self.gaussians}
        for node in self._nodes:
            inputs = [signed.get(variable, frozenset()) for variable in node.inputs]
            sides = [rvs for rvs in dict.fromkeys(inputs) if rvs]
            if _is_product(node.op) and len(sides) > 1:
                return [rv for rv in self.model.free_RVs if any(rv in side for side in sides)]
            if node.outputs[-1] not in self.sizes and not _gives_scale(node.op):
                signed |= dict.fromkeys(node.outputs, frozenset().union(*sides))
        return []

    @property
    def calls_solver(self) -> bool:
        return any(calls_solver(node.op) for node in self._nodes)

    def solver_inputs(self, block: Sequence[Variable]) -> list[Variable]:
        """Other continuous variables that a solver reads, but for small ones that scale `block`.

        Moved alone, one of these could go no farther than the data allow with the field fixed.
        """
        nodes, behind = self._nodes, self._behind
        read = behind([x for node in nodes if calls_solver(node.op) for x in node.inputs])
        if not read:
            return []
        read |= behind([x for rv in block if rv in read for x in self.gaussians[rv].means])
        scales = self._scales(block)
        return [
            rv
            for rv in self.model.free_RVs
            if rv in read and rv not in block and rv.dtype.startswith("float")
            if (rv not in scales or self.sizes[rv] > MAX_WALKED) and self._can_join(rv)
        ]

    def _scales(self, block: Sequence[Variable]) -> frozenset:
        """The variables that multiply a linear function of `block`."""
        linear, spreads = set(block), [x for rv in block for x in self.gaussians[rv].spreads]
        for node in self._nodes:
            if not linear.isdisjoint(node.inputs) and _keeps_linear(node.op):
                linear.update(output for output in node.outputs if output not in self.sizes)
                if _is_product(node.op):
                    spreads += [x for x in node.inputs if x not in linear]
        return self._behind(spreads)

    def other_effects(self, block: Sequence[Variable]) -> list[Variable]:
        """Long vectors with other priors that enter a predictor beside `block`, as frailties do.

        With no `block`, those that the likelihood reads are the model's effects.
        """
        inputs = [x for rv in self.model.observed_RVs for x in rv.owner.inputs]
        meeting = [self.parents.get(x, frozenset()) for x in (*inputs, *self.model.potentials)]
        beside = {rv for rvs in meeting if not (block and rvs.isdisjoint(block)) for rv in rvs}
        long = [rv for rv, size in self.sizes.items() if rv in beside and size > MOST_SCALES]
        long = [rv for rv in long if rv not in block and rv.dtype.startswith("float")]
        long = [rv for rv in long if rv not in self.gaussians and _is_elementwise(self.model, rv)]
        scales = self._scales(block) if long else ()
        return [
            rv
            for rv in long
            if (self._are_slopes(rv, block) if rv in scales else self.sizes[rv] > MAX_WALKED)
            if self._can_join(rv)
        ]

    def _are_slopes(self, rv: Variable, block: Sequence[Variable]) -> bool:
        """Whether it multiplies larger effects of `block`, and is crossed with each."""
        spreads = self._behind([x for own in block for x in self.gaussians[own].spreads])
        if self.sizes[rv] <= MOST_SCALES or rv in spreads or self.calls_solver:
            return False
        found = []
        for node in filter(lambda node: _is_product(node.op), self._nodes):
            sides = [self.parents.get(x, frozenset()) for x in node.inputs]
            effects = [own for own in block if any(own in side for side in sides if rv not in side)]
            effect = max(effects, key=self.sizes.__getitem__, default=rv)
            if any(rv in side for side in sides) and self.sizes[effect] > self.sizes[rv]:
                if not hasattr(node.op, "scalar_op"):
                    return False  # it shapes a matrix, as lengthscales do
                found.append(is_crossed(self.model, node.outputs[0], rv, effect, self.point))
        return bool(found) and all(found)

    def joining(self, block: Sequence[Variable]) -> list[Variable]:
        """What is not Gaussian, yet moves with `block`."""
        return self.solver_inputs(block) if self.calls_solver else self.other_effects(block)

    def _can_join(self, rv: Variable) -> bool:
        if rv in self.gaussians:
            return not self.gaussians[rv].flat.size
        return StandIn.of(self.model, rv, self.point).is_sound

    def most_hyper(self, block: Sequence[Variable]) -> int:
        """With more hyperparameters than this, NUTS does better."""
        return min(max(self.total(block) // 2, 2), MAX_HYPER)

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
            rv for rv in self.sizes if rv in linked - set(block) and rv.dtype.startswith("float")
        ]


def _free_parents(model: pm.Model) -> dict[Variable, frozenset]:
    """For each variable of the graph, the nearest free variables on which it depends."""
    parents = {rv: frozenset([rv]) for rv in model.free_RVs}
    for node in nodes_of([*model.basic_RVs, *model.potentials, *model.deterministics]):
        found = frozenset().union(*(parents.get(variable, ()) for variable in node.inputs))
        for output in node.outputs:
            parents.setdefault(output, found)
    return parents


def _is_elementwise(model: pm.Model, rv: Variable) -> bool:
    parts = rv.owner.op, model.rvs_to_transforms[rv]
    return not any(getattr(part, "ndim_supp", 0) for part in parts)


def _is_product(op: Any) -> bool:
    # By name, since `pymc.dims` has a class of its own.
    is_dot = type(getattr(op, "core_op", op)).__name__ in ("Dot", "XDot")
    return is_dot or isinstance(getattr(op, "scalar_op", None), scalar.Mul | scalar.TrueDiv)


def _gives_scale(op: Any) -> bool:
    kinds = scalar.Exp | scalar.Softplus | scalar.Sqr | scalar.Sqrt | scalar.Pow | scalar.Abs
    is_factor = isinstance(getattr(op, "core_op", op), CHOLESKY | Shape | Shape_i)
    return is_factor or isinstance(getattr(op, "scalar_op", None), kinds)


def _keeps_linear(op: Any) -> bool:
    """Roughly, which is enough: any split is exact."""
    kinds = scalar.Add | scalar.Sub | scalar.Neg | scalar.Mul | scalar.TrueDiv | scalar.Cast
    return not calls_solver(op) and (
        not hasattr(op, "scalar_op") or isinstance(op.scalar_op, kinds)
    )

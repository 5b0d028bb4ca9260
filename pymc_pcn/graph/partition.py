"""Split a model's variables into the Gaussian block, hyperparameters, and the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pymc as pm
from pytensor import scalar
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_pcn.engine.options import Options
from pymc_pcn.graph.gaussians.kinds import NAMES, free_variable, recognise
from pymc_pcn.graph.traversal import calls_solver, nodes_of

# A random walk in more dimensions than this does no better than leaving them to NUTS.
MAX_HYPER = 12
_COEFFICIENT_SUFFIXES = ("_coeffs", "_rotated_", "_hsgp_coeffs", "_hsgp_coeffs_")


@dataclass(frozen=True)
class Partition:
    block: list[Variable]
    hyper: list[Variable]
    rest: list[Variable]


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

    def _scaling(self, gaussians: Sequence[Variable]) -> set[Variable]:
        """Small Gaussian variables that multiply larger ones, such as a log-lengthscale.

        Inside the block they would make the field nonlinear, and cost a factorisation a transition.
        """

        def behind(graphs: Sequence[Variable]) -> frozenset:
            return frozenset(ancestors(graphs, blockers=self.sizes)).intersection(gaussians)

        def largest(rvs: frozenset) -> int:
            return max((self.sizes[rv] for rv in rvs if rv in gaussians), default=0)

        pairs = [(behind(self.gaussians[rv].spreads), self.sizes[rv]) for rv in gaussians]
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


def partition(
    model: pm.Model, vars: Any, hyper: Any, point: Mapping[str, np.ndarray], options: Options
) -> Partition:
    """Resolve a step's `vars` and `hyper`; None for both takes as much of the model as suits."""
    moved = [_as_hyper(model, item) for item in _as_list(hyper)]
    survey = Survey(model, point, moved, options.fits_quadratic)
    if vars is None:
        block = survey.suitable or [rv for rv in survey.gaussians if rv not in moved]
        if not block:
            raise ValueError(
                "The model has no Gaussian variable for this step to update. Declare a field with "
                f"KLPrior, GMRF, pm.gp.Latent or pm.gp.HSGP, or use an untransformed {NAMES}."
            )
        if hyper is None:
            moved = _modest_hyper(model, block, survey.sizes)
    else:
        block = [rv for item in _as_list(vars) for rv in _as_block(survey, item)]
    if options.adaptation is None and (
        flat := [rv.name for rv in block if survey.gaussians[rv].flat.size]
    ):
        raise ValueError(
            f"This step proposes from the prior, which for {flat} is flat in some direction. Use "
            "PCN_MV, PCNL_V or InfHMC, or give a proper prior."
        )
    if both := [rv.name for rv in moved if rv in block]:
        raise ValueError(f"{both} are in both `vars` and `hyper`. Name each in only one.")
    return Partition(
        [rv for rv in model.free_RVs if rv in block],
        [rv for rv in model.free_RVs if rv in moved],
        [rv for rv in model.free_RVs if rv not in block and rv not in moved],
    )


def _as_list(items: Any) -> list:
    if items is None:
        return []
    return list(items) if isinstance(items, list | tuple | set) else [items]


def _resolve(model: pm.Model, item: Any) -> Variable:
    variable = model.named_vars.get(item) if isinstance(item, str) else item
    if isinstance(variable, Variable):
        variable = model.values_to_rvs.get(variable, variable)
        if variable in model.free_RVs or variable in model.deterministics:
            return variable
    raise ValueError(
        f"{item} is not a free variable or a field of this model. Pass what KLPrior or a "
        "distribution returned, inside the same model, and leave out observed variables."
    )


def _as_hyper(model: pm.Model, item: Any) -> Variable:
    rv = _resolve(model, item)
    if rv not in model.free_RVs:
        raise ValueError(
            f"{rv.name!r} in `hyper` is a Deterministic. Name the free variables behind it."
        )
    if not rv.dtype.startswith("float"):
        raise ValueError(
            f"{rv.name!r} in `hyper` is discrete. Leave it out, and PyMC will give it a step."
        )
    return rv


def _as_block(survey: Survey, item: Any) -> list[Variable]:
    model = survey.model
    variable = _resolve(model, item)
    name = variable.name
    if variable not in model.free_RVs:
        behind = [rv for rv in survey.suitable if rv in survey.parents.get(variable, ())]
        own = [rv for rv in behind if rv.name.removeprefix(name) in _COEFFICIENT_SUFFIXES]
        if not behind:
            raise ValueError(
                f"{name!r} in `vars` depends on no Gaussian variable. Leave it out of `vars`."
            )
        return own or behind
    if variable in survey.gaussians:
        return [variable]
    if recognise(free_variable(model, variable, survey.point)._replace(transform=None)):
        raise ValueError(
            f"{name!r} in `vars` has a transform, so it is not Gaussian in the space that PyMC "
            "samples. Remove the transform, pass it as `hyper`, or leave it to another step."
        )
    raise ValueError(
        f"{name!r} in `vars` is not Gaussian, and pCN moves need a GMRF or a {NAMES}, with normal "
        "steps and a fixed `W`. Pass it as `hyper` to an adaptive step, or leave it to another "
        "step."
    )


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


def _modest_hyper(
    model: pm.Model, block: Sequence[Variable], sizes: Mapping[Variable, int]
) -> list[Variable]:
    others = [rv for rv in model.free_RVs if rv not in block and rv.dtype.startswith("float")]
    others.sort(key=sizes.__getitem__)
    totals = np.cumsum([sizes[rv] for rv in others])
    return [rv for rv, total in zip(others, totals, strict=True) if total <= MAX_HYPER]

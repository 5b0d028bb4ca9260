"""The model's own log-density, against which a step checks its reading of the graph."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Op, Variable

from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.symbolic.evaluator import Evaluator, Point, Solve
from pymc_pcn.symbolic.rewrites import rewrite, stabilised
from pymc_pcn.symbolic.traversal import descendants, has_dims

TOLERANCE = 0.02  # a smaller error in a log-density would take some 10⁴ effective draws to see
N_PERTURBATIONS = 4
UNDERFLOW = (
    ". If its scale underflows to zero, as a centred HSGP's does at a long lengthscale, write it "
    "non-centred"
)


def terms_of(model: pm.Model) -> list[Variable]:
    """Each once: posterior predictive sampling in PyMC 5 lists the observed variables twice."""
    return list(dict.fromkeys([*model.basic_RVs, *model.potentials]))


class ModelDensity:
    """Those `terms` of ``model.logp`` that read the given variables."""

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Variable],
        unaudited: Sequence[Variable],
        left_out: Sequence[Variable] = (),
    ) -> None:
        owners = [owner for owner in terms_of(model) if owner not in left_out]
        terms = model.logp(owners, sum=False)
        read = descendants([model.rvs_to_values[rv] for rv in variables], terms)
        self.terms = {
            owner: (term.values if has_dims(term) else term).sum()
            for owner, term in zip(owners, terms, strict=True)
            if term in read
        }
        self._audited = [term for owner, term in self.terms.items() if owner not in unaudited]
        self._free, self.n_solves = set(model.free_RVs), 0

    @cached_property
    def _plain(self) -> Evaluator:
        return Evaluator(rewrite(self._audited, "lower_xtensor"))

    @cached_property
    def _rewritten(self) -> Evaluator:
        """As PyMC would compile it. That takes a while, so only a disagreement asks for it."""
        return Evaluator(stabilised(self._audited, "specialize"))

    def _evaluate(self, evaluator: Evaluator, point: Point, solves: list[Solve]) -> np.ndarray:
        def recall(op: Op, arguments: list) -> Any:
            for known, inputs, outputs in solves:
                if known == op and all(map(_is_close, inputs, arguments)):
                    return outputs
            self.n_solves += 1
            return None

        try:
            values = evaluator(point, recall=recall)
        except Infeasible:
            return np.array([-np.inf])
        return np.array([evaluator.read(values, term) for term in evaluator.outputs], float)

    @cached_property
    def _each(self) -> dict[Variable, Evaluator]:
        terms = {owner: term for owner, term in self.terms.items() if term in self._audited}
        return {owner: Evaluator(rewrite([term], "lower_xtensor")) for owner, term in terms.items()}

    def fault(self, point: Point) -> str | None:
        """The first term that has no value at `point`, and why. It takes no solve."""
        for owner, evaluator in self._each.items():
            if evaluator.calls_solver:
                continue
            try:
                value = evaluator.read(evaluator(point), *evaluator.outputs)
            except Infeasible as error:
                check = str(error.__cause__).strip()
                hint = UNDERFLOW if owner in self._free and "sigma > 0" in check else ""
                return f"the log-density of {owner.name!r} failed on '{check}'{hint}"
            if not np.isfinite(value):
                return f"the log-density of {owner.name!r} was not finite, but {value}"
        return None

    def disagreement(
        self, point: Point, ours: float, solves: list[Solve], floor: float = -np.inf
    ) -> str | None:
        """Why `ours` is not the log-density at `point`, if it is not. Below `floor`, all is one."""
        ours = ours if np.isfinite(ours) else -np.inf
        eps = max(np.finfo(x.dtype).eps for x in point.values() if x.dtype.kind == "f")

        def theirs(evaluator: Evaluator, values: Point) -> tuple[float, float]:
            terms = self._evaluate(evaluator, values, solves)
            if not np.isfinite(terms).all():
                return -np.inf, 0.0
            return float(terms.sum()), TOLERANCE + 1000 * eps * float(np.abs(terms).sum())

        if np.isfinite(ours):
            value, slack = theirs(self._plain, point)
            if abs(value - ours) <= slack:
                return None
        value, slack = theirs(self._rewritten, point)
        if max(value, ours) <= floor or abs(value - ours) <= slack:
            return None
        # Where the last bits of the point matter to the model, two right answers differ too.
        rng = np.random.default_rng(0)
        for _ in range(N_PERTURBATIONS):
            nearby = {
                name: x * (1 + 4 * eps * rng.uniform(-1, 1, x.shape)).astype(x.dtype)
                for name, x in point.items()
                if x.dtype.kind == "f"
            }
            other = theirs(self._rewritten, {**point, **nearby})[0]
            if other != value and 10 * abs(other - value) >= abs(value - ours):
                return None
        return f"the model's log-density is {value:.6g} where the step computes {ours:.6g}"


def _is_close(old: np.ndarray, new: np.ndarray) -> bool:
    if np.shape(old) != np.shape(new) or np.asarray(new).dtype.kind != "f":
        return np.array_equal(old, new)
    tolerance = np.sqrt(np.finfo(new.dtype).eps) * np.abs(old).max(initial=0)
    return np.allclose(old, new, rtol=0, atol=tolerance)

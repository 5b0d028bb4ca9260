"""A result beside its model: each draw as a context and coefficients."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from rich.progress import track

from pymc_pcn.diagnostics import extract
from pymc_pcn.engine.options import Options
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.reading.affine.cut import Reading
from pymc_pcn.reading.partition import Partition, partition
from pymc_pcn.reading.potential.functions import PotentialFunctions
from pymc_pcn.reading.reader import read_target
from pymc_pcn.reading.taping import taped_potential
from pymc_pcn.reading.target import GraphContext
from pymc_pcn.symbolic.evaluator import Evaluator, Point
from pymc_pcn.symbolic.traversal import calls_solver, nodes_of, substitute
from pymc_pcn.symbolic.values import evaluate

LEAST_DRAWS = 100
N_SURVEYED = 200  # draws, for the field's moments and the check that they are this model's
MOST_ERRORS = 8.0  # by which Stein's identity may fail
ANOTHER = "Pass as `model` the one that was sampled, with the data that it had then."
_OPTIONS = Options(1.0, 0.5, 1, False, None, "auto")
T = TypeVar("T")


def progress(items: Sequence[T], description: str, is_shown: bool) -> Iterable[T]:
    return track(items, description, transient=True) if is_shown else items


def spaced(start: int, stop: int, count: float) -> np.ndarray:
    return np.unique(np.linspace(start, stop - 1, int(count)).astype(int))


class Sample:
    """The draws of the free variables, chain after chain, in PyMC's transformed space."""

    def __init__(self, result: Any, model: pm.Model | None, purpose: str) -> None:
        if (found := model or pm.Model.get_context(error_if_none=False)) is None:
            raise TypeError(f"{purpose} needs the model. Pass `model=`, or call it inside `with`.")
        self.model, self.start = found, found.initial_point(0)
        if any(calls_solver(node.op) for node in nodes_of([*found.basic_RVs, *found.potentials])):
            raise ValueError(
                f"{purpose} would take thousands of calls of this model's solver. Use az.loo, "
                "after pm.compute_log_likelihood."
            )
        posterior = extract.find_group(result, "posterior")
        if posterior is None:
            raise ValueError("The result has no posterior. Pass what pm.sample returned.")
        _require_same_data(extract.find_group(result, "observed_data"), found)
        # Those added since, as by `conditional`, change nothing that was sampled.
        read = {
            x for node in nodes_of([*found.observed_RVs, *found.potentials]) for x in node.inputs
        }
        self.absent = [x for x in found.free_RVs if x.name not in posterior and x not in read]
        self._rvs = [rv for rv in found.free_RVs if rv not in self.absent]
        remedy = f"{purpose} needs the draws of every free variable, so keep them all. {ANOTHER}"
        self._draws = [
            extract.find_variable(result, x.name, "posterior", remedy) for x in self._rvs
        ]
        self.n_chains, self.n_draws = posterior.sizes["chain"], posterior.sizes["draw"]
        self.size = self.n_chains * self.n_draws
        if self.size < LEAST_DRAWS:
            raise ValueError(f"{purpose} needs {LEAST_DRAWS} draws or more, not {self.size}.")
        shapes = found.eval_rv_shapes()
        for rv, draws in zip(self._rvs, self._draws, strict=True):
            if draws.shape[2:] != (shape := tuple(map(int, shapes[rv.name]))):
                raise ValueError(
                    f"{rv.name!r} has shape {draws.shape[2:]} in the result, but {shape} in the "
                    f"model. {ANOTHER}"
                )
        transforms = [(rv, found.rvs_to_transforms[rv]) for rv in self._rvs]
        graphs = [
            rv if own is None else own.forward(rv, *rv.owner.inputs) for rv, own in transforms
        ]
        self._forward = Evaluator(substitute(graphs, {rv: rv.type(rv.name) for rv in self._rvs}))

    def point(self, index: int) -> dict[str, np.ndarray]:
        place, forward = divmod(index, self.n_draws), self._forward
        pairs = zip(self._rvs, self._draws, strict=True)
        values = forward({rv.name: np.asarray(x.variable[place], rv.dtype) for rv, x in pairs})
        names = [self.model.rvs_to_values[rv].name for rv in self._rvs]
        arrays = (np.asarray(forward.read(values, x)) for x in forward.outputs)
        return self.start | dict(zip(names, arrays, strict=True))

    def split(self, block: Sequence[Variable] | None = None) -> Partition:
        """All that is continuous and outside the block is θ."""
        model = self.model
        try:
            found = partition(model, None, None, self.start, _OPTIONS, True)
        except ValueError as error:
            raise ValueError(
                "The model has no Gaussian variable to integrate out. Use az.loo, or pm.sample_smc "
                "for its evidence."
            ) from error
        left_out = [*found.forward, *self.absent]
        block = [rv for rv in block or found.moved[0] if rv not in left_out]
        others = [rv for rv in model.free_RVs if rv not in (*block, *left_out)]
        hyper = [rv for rv in others if rv.dtype.startswith("float")]
        return Partition(block, hyper, [rv for rv in others if rv not in hyper], [], left_out)


def _require_same_data(stored: Any, model: pm.Model) -> None:
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    for name, values in (stored or {}).items():
        is_same = name in observed and np.array_equal(
            np.ravel(values), np.ravel(evaluate(observed[name])), equal_nan=True
        )
        if not is_same and (name in observed or name not in model.named_vars):
            raise ValueError(
                f"The result and the model do not observe the same {name!r}. {ANOTHER}"
            )


class Fitted:
    """`watched` are graphs of the model's values, which the target restates in its field."""

    def __init__(self, sample: Sample, split: Partition, watched: Sequence[Variable] = ()) -> None:
        self.sample, self.split, point = sample, split, sample.point(0)
        for reading in Reading:
            self.target = target = read_target(sample.model, split, point, reading, watched)[0]
            self.context = context = target.condition(point)
            if target.graph.gradient is None:
                raise ValueError("This needs the likelihood's gradient, and the model has none.")
            taped = None if target.graph.is_literal else taped_potential(target.graph, context)
            likelihood = PotentialFunctions(target.graph, True, False, taped, {}).likelihood
            moves = bool(target.field_inputs)
            self.posterior = Posterior(likelihood, context, basis_moves=moves, with_gradient=True)
            coeffs = self.visit(0)[1]
            ours = target.log_whitening(coeffs, context) + context.log_prior
            ours -= self.posterior.locate(coeffs, context).potential
            if target.density.disagreement(point, ours, []) is None:
                break
        self.is_fixed = not (target.hyper_names or target.outside_names)

    def visit(self, index: int) -> tuple[GraphContext, np.ndarray]:
        point: Point = self.sample.point(index)
        try:
            self.posterior.context = self.context = self.target.condition(point, self.context)
            return self.context, self.target.whiten(point, self.context)
        except Infeasible as error:
            raise ValueError(
                f"A draw has no density under the model: {error}. {ANOTHER}"
            ) from error

    def fields(self, indices: Iterable[int]) -> np.ndarray:
        """Of these draws, which are checked by Stein's identity: E[ξ·∇(Φ + |ξ|²/2)] counts ξ."""
        fields, scores = [], []
        for context, coeffs in map(self.visit, indices):
            fields.append(field := context.field_map(coeffs))
            gradient = self.posterior.gradient(field, context)[1]
            scores.append(coeffs @ coeffs + (field - context.field_map.offset) @ gradient)
        errors = (np.mean(scores) - coeffs.size) / np.std(scores) * np.sqrt(len(scores))
        if not abs(errors) < MOST_ERRORS * np.sqrt(_autocorrelation_time(np.array(scores))):
            raise ValueError(
                "The draws are not from this model's posterior: they are of other priors or "
                f"covariates, or the chains have not converged. {ANOTHER}"
            )
        return np.array(fields)


def _autocorrelation_time(series: np.ndarray) -> float:
    """From the first lag alone, which suffices for draws that are thinned."""
    correlation = np.clip(np.corrcoef(series[1:], series[:-1])[0, 1], 0, 0.9)
    return float((1 + correlation) / (1 - correlation))

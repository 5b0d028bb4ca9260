"""A PyMC model, read as a standard normal block, an affine field and a potential."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_pcn.bases.field_map import FieldMap
from pymc_pcn.model.cut import Cut, Reading, StageMemo, consecutive, flatten
from pymc_pcn.model.density import ModelDensity
from pymc_pcn.model.evaluator import Evaluator, Infeasible, Point, Solve
from pymc_pcn.model.gaussian import Gaussian
from pymc_pcn.model.graphs import descendants, names_under, nodes_of, substitute
from pymc_pcn.model.potential_graph import PotentialGraph
from pymc_pcn.model.rewrites import STABLE, direct_cholesky, rewrite


class ShapesChanged(ValueError):
    """The model must be read again, as after ``pm.set_data`` with arrays of a new size."""


@dataclass(eq=False)
class Context:
    """What follows from the variables outside the block, and stays fixed while the block moves."""

    field_map: FieldMap
    params: np.ndarray
    log_prior: float  # the terms that read hyperparameters but not the block
    evaluation: list
    stages: StageMemo


class Target:
    """The block's conditional posterior, ``exp(-Φ(field_map(ξ))) N(ξ; 0, I)``.

    Φ is minus every term of the log-density that depends on the block, except the block's prior.
    """

    def __init__(
        self,
        model: pm.Model,
        block: Sequence[Variable],
        hyper: Sequence[Variable],
        point: Point,
        reading: Reading = Reading.FAST,
    ) -> None:
        self.gaussians = [Gaussian.read(model, rv) for rv in block]
        self.block_names = [gaussian.value.name for gaussian in self.gaussians]
        self.shapes = [np.shape(point[name]) for name in self.block_names]
        self.spans = consecutive([np.size(point[name]) for name in self.block_names])
        self.n_modes = self.spans[-1].stop
        self.hyper_names = [model.rvs_to_values[rv].name for rv in hyper]
        coeffs = [gaussian.new_coeffs() for gaussian in self.gaussians]
        self._zeros = {
            variable.name: np.zeros(shape, variable.dtype)
            for variable, shape in zip(coeffs, self.shapes, strict=True)
        }
        # A mean or scale may read another variable of the block, registered before it or not.
        made = [output for node in nodes_of(block) for output in node.outputs]
        self._parents_first = sorted(range(len(block)), key=lambda i: made.index(block[i]))

        self.density = ModelDensity(model, [*block, *hyper])
        terms, whitening = self._whitened_terms(block, coeffs, reading)
        moving = descendants(coeffs, [*terms, *whitening])
        log_density = pt.add(0.0, 0.0, *(term for term in terms if term in moving))
        self._log_prior = pt.add(0.0, 0.0, *(term for term in terms if term not in moving))
        self.data = _shared_data([log_density, self._log_prior, *whitening])

        start = {**point, **self._zeros}
        self.cut = Cut([log_density], coeffs, model.value_vars, start, reading)
        self.graph = PotentialGraph(log_density, self.cut, start)
        # A mean or scale that reads the block itself has to be evaluated for every draw.
        self._whitening = [
            (pair, Evaluator(pair) if not moving.isdisjoint(pair) else None)
            for pair in zip(whitening[::2], whitening[1::2], strict=True)
        ]
        self._nested_evaluations: dict[int, list] = {}
        fixed = [variable for variable in whitening if variable not in moving]
        needs = [*self.cut.needs, *self.graph.hoisted, self._log_prior, *fixed]
        self._evaluator = Evaluator(needs)

        values = model.value_vars
        self.field_inputs = names_under(self.cut.variables, values)
        self.solver_inputs = self.field_inputs | names_under(self.graph.solver_params, values)
        self.whitening_inputs = names_under(whitening, values)
        read = names_under([*needs, *whitening], values).difference(self.hyper_names)
        self.outside_names = sorted(read)

    def _whitened_terms(
        self, block: Sequence[Variable], coeffs: Sequence[Variable], reading: Reading
    ) -> tuple[list[Variable], list[Variable]]:
        """The log-density's terms and the block's means and scales, in terms of `coeffs`."""
        pairs = list(zip(self.gaussians, coeffs, strict=True))
        if reading == Reading.LITERAL:
            terms = [*self.density.terms.values(), *(-g.log_density(x) for g, x in pairs)]
        else:
            terms = [term for rv, term in self.density.terms.items() if rv not in block]
            terms += [gaussian.support() for gaussian in self.gaussians]
        graphs = [*terms, *(part for g in self.gaussians for part in (g.mean, g.scale))]
        for gaussian, variable in (pairs[index] for index in reversed(self._parents_first)):
            graphs = substitute(graphs, {gaussian.value: gaussian.graph(variable)})
        graphs = rewrite(graphs, direct_cholesky, *STABLE)
        return graphs[: len(terms)], graphs[len(terms) :]

    def data_objects(self) -> list[Any]:
        """``pm.set_data`` replaces these, so comparing with ``is`` finds a change cheaply."""
        return [variable.container.data for variable in self.data]

    def data_shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(value) for value in self.data_objects()]

    def data_checksum(self) -> int:
        checksum = 0
        for value in self.data_objects():
            entries = value.tocoo() if hasattr(value, "tocoo") else None
            for part in [value] if entries is None else [entries.data, entries.row, entries.col]:
                checksum = zlib.crc32(np.asarray(part).tobytes(), checksum)
        return checksum

    def condition(self, point: Point, previous: Context | None = None) -> Context:
        """Evaluate the context, reusing from `previous` what the same arrays of `point` gave."""
        inputs = {**point, **self._zeros}
        evaluation = self._evaluator(inputs, None if previous is None else previous.evaluation)

        def read(variable: Variable) -> Any:
            return self._evaluator.read(evaluation, variable)

        hoisted = [read(variable) for variable in self.graph.hoisted]
        if [np.shape(value) for value in hoisted] != self.graph.hoisted_shapes or any(
            np.shape(read(variable)) != self.cut.shapes[variable] for variable in self.cut.variables
        ):
            raise ShapesChanged(
                "The shape of a tensor that the likelihood reads changes with another variable. "
                "Keep shapes fixed: mask with pt.where instead of slicing by a variable."
            )
        if previous is not None and all(
            read(variable) is self._evaluator.read(previous.evaluation, variable)
            for variable in self.cut.variables
        ):
            field_map, stages = previous.field_map, previous.stages
        else:
            with np.errstate(all="ignore"):
                field_map, stages = self.cut.field_map(read, previous.stages if previous else {})
            # A NaN in a factor or a scale spreads to the field of zero coefficients.
            if not np.isfinite(field_map.offset).all():
                raise Infeasible("the field is not finite")
        log_prior = float(read(self._log_prior))
        return Context(field_map, flatten(hoisted), log_prior, evaluation, stages)

    def _mean_and_scale(
        self, index: int, coeffs: np.ndarray, point: Point, context: Context
    ) -> list[np.ndarray]:
        pair, nested = self._whitening[index]
        if nested is None:
            return [self._evaluator.read(context.evaluation, variable) for variable in pair]
        inputs = dict(point)
        for (name, zero), span in zip(self._zeros.items(), self.spans, strict=True):
            inputs[name] = coeffs[span].reshape(zero.shape).astype(zero.dtype)
        values = nested(inputs, self._nested_evaluations.get(index))
        self._nested_evaluations[index] = values
        return [nested.read(values, variable) for variable in pair]

    def whiten(self, point: Point, context: Context) -> np.ndarray:
        """The coefficients ξ of the block's values in `point`."""
        coeffs = np.zeros(self.n_modes)
        for index in self._parents_first:
            gaussian = self.gaussians[index]
            value = np.asarray(point[gaussian.value.name], dtype=float)
            with np.errstate(all="ignore"):
                value = gaussian.whiten(value, *self._mean_and_scale(index, coeffs, point, context))
            coeffs[self.spans[index]] = np.ravel(value)
        return coeffs

    def colour(self, coeffs: np.ndarray, point: Point, context: Context) -> dict[str, np.ndarray]:
        """The block's values, with a leading axis for the rows of `coeffs`."""
        values = {}
        for index, gaussian in enumerate(self.gaussians):
            rows = coeffs[:, self.spans[index]].reshape(len(coeffs), *self.shapes[index])
            if self._whitening[index][1] is not None:
                parts = [self._mean_and_scale(index, row, point, context) for row in coeffs]
                rows = np.array([gaussian.colour(r, *p) for r, p in zip(rows, parts, strict=True)])
            elif not gaussian.is_standard:
                rows = gaussian.colour(rows, *self._mean_and_scale(index, coeffs, point, context))
            values[gaussian.value.name] = np.ascontiguousarray(rows, dtype=gaussian.value.dtype)
        return values

    def log_whitening(self, coeffs: np.ndarray, point: Point, context: Context) -> float:
        """The log-density of the block's values under its prior."""
        total = -(coeffs @ coeffs + coeffs.size * np.log(2 * np.pi)) / 2
        for index, (gaussian, span) in enumerate(zip(self.gaussians, self.spans, strict=True)):
            scale = np.asarray(self._mean_and_scale(index, coeffs, point, context)[1], float)
            if span.stop > span.start:
                diagonal = scale if gaussian.axis is None else np.diagonal(scale, 0, -2, -1)
                total -= np.log(diagonal).mean() * (span.stop - span.start)
        return float(total)

    def solves(self, context: Context) -> list[Solve]:
        return self._evaluator.solves(context.evaluation)

    def forget_data(self) -> None:
        """Drop what was computed from data that may since have been edited in place."""
        self._nested_evaluations.clear()


def _shared_data(outputs: Sequence[Variable]) -> list[SharedVariable]:
    shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
    if any(isinstance(variable.type, RandomType) for variable in shared):
        raise ValueError(
            "The model's log-density is random, as with pm.Simulator or pm.Minibatch, and pCN "
            "moves need a fixed one. Use the full data and an explicit likelihood."
        )
    return sorted(shared, key=lambda variable: variable.name or "")

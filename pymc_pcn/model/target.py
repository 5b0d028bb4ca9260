"""A PyMC model, read as a standard normal block, an affine field and a potential."""

import zlib
from collections.abc import Mapping, Sequence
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
from pymc_pcn.model.cut import Cut, StageMemo, consecutive, flatten
from pymc_pcn.model.evaluator import Evaluator, Infeasible
from pymc_pcn.model.gaussian import Gaussian
from pymc_pcn.model.graphs import descendants, names_under, rewrite, substitute
from pymc_pcn.model.potential_graph import PotentialGraph

Point = Mapping[str, np.ndarray]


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
        self, model: pm.Model, block: Sequence[Variable], hyper: Sequence[Variable], point: Point
    ) -> None:
        self.gaussians = [Gaussian.read(model, rv) for rv in block]
        self.block_names = [gaussian.value.name for gaussian in self.gaussians]
        self.shapes = [np.shape(point[name]) for name in self.block_names]
        self.spans = consecutive([np.size(point[name]) for name in self.block_names])
        self.n_modes = self.spans[-1].stop
        self.hyper_names = [model.rvs_to_values[rv].name for rv in hyper]
        coeffs = [g.value.type(name=f"whitened {g.value.name}") for g in self.gaussians]
        self._zeros = {
            variable.name: np.zeros(shape, variable.dtype)
            for variable, shape in zip(coeffs, self.shapes, strict=True)
        }

        terms, whitening = self._whitened_terms(model, block, coeffs)
        moving = descendants(coeffs, [*terms, *whitening])
        on_hyper = descendants([model.rvs_to_values[rv] for rv in hyper], terms)
        log_density = pt.add(0.0, 0.0, *(term for term in terms if term in moving))
        priors = [term for term in terms if term in on_hyper and term not in moving]
        supports = [term for term in terms[-len(block) :] if term not in moving]
        self._log_prior = pt.add(0.0, 0.0, *priors, *supports)
        self.data = _shared_data([log_density, self._log_prior, *whitening])

        discrete = [value for value in model.value_vars if not value.dtype.startswith("float")]
        start = {**point, **self._zeros}
        self.cut = Cut([log_density], coeffs, discrete, start)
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
        self, model: pm.Model, block: Sequence[Variable], coeffs: Sequence[Variable]
    ) -> tuple[list[Variable], list[Variable]]:
        """The log-density's terms and the block's means and scales, in terms of `coeffs`."""
        others = [rv for rv in model.basic_RVs if rv not in block] + model.potentials
        terms = [term.sum() for term in model.logp(others, sum=False)] if others else []
        terms += [gaussian.support() for gaussian in self.gaussians]
        graphs = [*terms, *(part for g in self.gaussians for part in (g.mean, g.scale))]
        # Latest first, since a variable's mean may read earlier ones.
        for gaussian, variable in reversed(list(zip(self.gaussians, coeffs, strict=True))):
            graphs = substitute(graphs, {gaussian.value: gaussian.graph(variable)})
        checks = "local_check_parameter_to_ninf_switch"
        graphs = rewrite(graphs, "canonicalize", checks)
        return graphs[: len(terms)], graphs[len(terms) :]

    def data_objects(self) -> list[Any]:
        """``pm.set_data`` replaces these, so comparing with ``is`` finds a change cheaply."""
        return [variable.container.data for variable in self.data]

    def data_shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(value) for value in self.data_objects()]

    def data_checksum(self) -> int:
        checksum = 0
        for value in self.data_objects():
            stored = value.tocoo().data if hasattr(value, "tocoo") else value
            checksum = zlib.crc32(np.asarray(stored).tobytes(), checksum)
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
        for index, gaussian in enumerate(self.gaussians):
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

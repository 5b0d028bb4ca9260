"""A PyMC model, read as a standard normal block, an affine field and a potential."""

import operator
import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_pcn.compat.tensors import stored_value
from pymc_pcn.gaussians.gaussian import Gaussian
from pymc_pcn.gaussians.kinds import free_variable, recognise
from pymc_pcn.gaussians.stand_in import StandIn
from pymc_pcn.maps.compression import Compression
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.problem.posterior import Context
from pymc_pcn.reading.affine.assembly import Assembler, Assembly
from pymc_pcn.reading.affine.cut import Cut, Reading, consecutive, flatten
from pymc_pcn.reading.affine.rules import ShapesChanged
from pymc_pcn.reading.affine.sums import stabilised_in_sums
from pymc_pcn.reading.density import ModelDensity
from pymc_pcn.reading.distances import reuse_distances
from pymc_pcn.reading.hyper_space import HyperSpace
from pymc_pcn.reading.potential.potential_graph import PotentialGraph
from pymc_pcn.symbolic.evaluator import Evaluator, Point, Solve
from pymc_pcn.symbolic.rewrites import merged
from pymc_pcn.symbolic.traversal import descendants, names_under, nodes_of, substitute, with_type_of


@dataclass(eq=False, kw_only=True)
class GraphContext(Context):
    """With the `values` that gave it, and what was computed on the way, for the next to reuse."""

    values: Point
    evaluation: list
    assembly: Assembly
    nested: dict[int, list]
    compression: Compression  # from the block's coefficients to those of `field_map`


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
        widths: np.ndarray | None = None,
        left_out: Sequence[Variable] = (),
        watched: Sequence[Variable] = (),
    ) -> None:
        """`watched` are graphs of the model's values. They become graphs of the field."""
        self._values = [model.rvs_to_values[rv] for rv in block]
        self.gaussians = _read_block(model, block, point, widths)
        self.block_names = [value.name for value in self._values]
        self.shapes = [gaussian.shape for gaussian in self.gaussians]
        self.spans = consecutive([gaussian.size for gaussian in self.gaussians])
        self.n_modes = self.spans[-1].stop
        flat = [g.flat + span.start for g, span in zip(self.gaussians, self.spans, strict=True)]
        self.flat = np.concatenate(flat)
        self.compressible: list[slice] = []  # the spans that a context may compress
        self.hyper_space = HyperSpace(model, hyper, point)
        self.hyper_names = self.hyper_space.names
        coeffs = [
            pt.TensorType(value.dtype, value.type.shape)(f"whitened {value.name}")
            for value in self._values
        ]
        self._zeros = {
            variable.name: np.zeros(shape, variable.dtype)
            for variable, shape in zip(coeffs, self.shapes, strict=True)
        }
        # A mean or scale may read another variable of the block, registered before it or not.
        made = [output for node in nodes_of(block) for output in node.outputs]
        self._parents_first = sorted(range(len(block)), key=lambda i: made.index(block[i]))

        unaudited = [rv for rv, g in zip(block, self.gaussians, strict=True) if not g.is_audited]
        self.density = ModelDensity(model, [*block, *hyper], unaudited, left_out)
        terms, whitening = self._whitened_terms(model, block, coeffs, reading, watched)
        start = {**point, **self._zeros}
        if reading == Reading.FAST:
            graphs = reuse_distances([*terms, *whitening], [*model.value_vars, *coeffs], start)
            terms, whitening = graphs[: len(terms)], graphs[len(terms) :]
        self.watched, terms = terms[: len(watched)], terms[len(watched) :]
        moving = descendants(coeffs, [*terms, *whitening])
        log_density = pt.add(0.0, 0.0, *(term for term in terms if term in moving))
        self.log_prior = pt.add(0.0, 0.0, *(term for term in terms if term not in moving))
        self.data = _shared_data([log_density, self.log_prior, *whitening])

        self.cut = Cut([log_density, *self.watched], coeffs, model.value_vars, start, reading)
        self.graph = PotentialGraph(log_density, self.cut, start)
        # A mean or scale that reads the block itself has to be evaluated for every draw.
        self._whitening = [
            (own, Evaluator(own) if not moving.isdisjoint(own) else None)
            for own in (whitening[span] for span in self._parameter_spans)
        ]
        fixed = [variable for variable in whitening if variable not in moving]
        self._assembler = Assembler(self.cut)
        needs = [*self._assembler.needs, *self.graph.hoisted, self.log_prior, *fixed]
        self._evaluator = Evaluator(needs)
        self.calls_solver = self.graph.calls_python or self._evaluator.calls_solver

        values = model.value_vars
        self.field_inputs = names_under(self.cut.variables, values)
        self.solver_inputs = self.field_inputs | names_under(self.graph.solver_params, values)
        self.potential_inputs = names_under(self.graph.hoisted, values)
        self.whitening_inputs = names_under(whitening, values)
        read = names_under([*needs, *whitening], values).difference(self.hyper_names)
        self.outside_names = sorted(read)
        self.input_names = [*self.block_names, *self.hyper_names, *self.outside_names]

    @property
    def _parameter_spans(self) -> list[slice]:
        return consecutive([len(gaussian.parameters) for gaussian in self.gaussians])

    def _whitened_terms(
        self,
        model: pm.Model,
        block: Sequence[Variable],
        coeffs: Sequence[Variable],
        reading: Reading,
        watched: Sequence[Variable],
    ) -> tuple[list[Variable], list[Variable]]:
        """The watched graphs and density's terms, and the block's parameters, from `coeffs`."""
        given = model.replace_rvs_by_values([x for g in self.gaussians for x in g.parameters])
        arguments = [(x, *given[s]) for x, s in zip(coeffs, self._parameter_spans, strict=True)]
        pairs = list(zip(self.gaussians, arguments, strict=True))
        if reading == Reading.LITERAL:
            terms = [*self.density.terms.values(), *(-g.log_density(*own) for g, own in pairs)]
        else:
            replaced = [
                rv for rv, g in zip(block, self.gaussians, strict=True) if not g.keeps_prior
            ]
            terms = [term for rv, term in self.density.terms.items() if rv not in replaced]
            terms += [term for gaussian, own in pairs for term in gaussian.remainders(*own)]
        terms = [*watched, *terms]
        graphs = merged([*terms, *given]) if watched else [*terms, *given]
        for index in reversed(self._parents_first):
            value, coloured = self._values[index], self.gaussians[index].coloured(*arguments[index])
            graphs = substitute(graphs, {value: with_type_of(value, coloured)})
        graphs = stabilised_in_sums(graphs, coeffs)
        return graphs[: len(terms)], graphs[len(terms) :]

    def coloured(self) -> list[Variable]:
        """The block's values, as graphs of the coefficients."""
        parts = zip(self.gaussians, self.cut.coeffs, self._whitening, strict=True)
        return [gaussian.coloured(coeffs, *own) for gaussian, coeffs, (own, _) in parts]

    def unpacked(self, stored: np.ndarray, point: Point) -> dict[str, np.ndarray]:
        """Rows of the block's values and the hyperparameters', by name, and typed as in `point`."""
        names = [*self.block_names, *self.hyper_names]
        spans = consecutive([point[name].size for name in names])
        return {
            name: stored[:, span].reshape(len(stored), *point[name].shape).astype(point[name].dtype)
            for name, span in zip(names, spans, strict=True)
        }

    def bulk(self, names: Collection[str], context: GraphContext) -> np.ndarray:
        """The size of the chain's coefficients in a prior draw of the variables so named."""
        sizes = np.zeros(context.field_map.n_modes)
        for name, gaussian, span in zip(self.block_names, self.gaussians, self.spans, strict=True):
            own = sizes[context.compression.place_of(span)]
            own[:] = gaussian.bulk * (name in names)
            own[gaussian.flat] = 0
        return sizes

    def heavy_tails(self, context: GraphContext) -> tuple[np.ndarray, np.ndarray]:
        """The chain's coefficients whose prior falls like a power, and the size of each."""
        is_heavy = np.zeros(context.field_map.n_modes, bool)
        for gaussian, span in zip(self.gaussians, self.spans, strict=True):
            is_heavy[context.compression.place_of(span)] = gaussian.is_heavy
        return np.flatnonzero(is_heavy), self.bulk(self.block_names, context)[is_heavy]

    def name_of(self, coefficient: int) -> str:
        spans = zip(self.block_names, self.spans, strict=True)
        return next(name for name, span in spans if coefficient < span.stop)

    def data_objects(self) -> list[Any]:
        return [stored_value(variable) for variable in self.data]

    def has_new_data(self, known: list[Any]) -> bool:
        """``pm.set_data`` replaces the objects, so comparing with ``is`` finds a change cheaply."""
        return bool(known) and any(map(operator.is_not, known, self.data_objects()))

    def data_shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(value) for value in self.data_objects()]

    def data_checksum(self) -> int:
        checksum = 0
        for value in self.data_objects():
            entries = value.tocoo() if hasattr(value, "tocoo") else None
            for part in [value] if entries is None else [entries.data, entries.row, entries.col]:
                checksum = zlib.crc32(np.asarray(part).tobytes(), checksum)
        return checksum

    def condition(self, point: Point, previous: GraphContext | None = None) -> GraphContext:
        """Evaluate the context, reusing from `previous` what the same arrays of `point` gave."""
        evaluation = self._evaluator(point, None if previous is None else previous.evaluation)
        read = partial(self._evaluator.read, evaluation)
        hoisted = [read(variable) for variable in self.graph.hoisted]
        if [value.shape for value in hoisted] != self.graph.hoisted_shapes:
            raise ShapesChanged
        try:
            with np.errstate(all="ignore"):
                assembly = self._assembler.assemble(read, previous.assembly if previous else {})
        except np.linalg.LinAlgError as error:
            raise Infeasible(str(error)) from error
        if previous is not None and self._assembler.is_same(assembly, previous.assembly):
            compression = previous.compression
        else:
            field_map = self._assembler.field_map(assembly)
            if not np.isfinite(field_map.offset).all():
                raise Infeasible("the field is not finite")
            compression = Compression(field_map, self.compressible)
        hyper = self.hyper_space.of(point)
        log_prior = float(read(self.log_prior)) + self.hyper_space.log_jacobian(hyper)
        plain = compression.field_map, flatten(hoisted), hyper, log_prior
        nested = dict(previous.nested) if previous else {}
        return GraphContext(
            *plain,
            values=point,
            evaluation=evaluation,
            assembly=assembly,
            nested=nested,
            compression=compression,
        )

    def move(self, hyper: np.ndarray, context: Any) -> Context:
        return self.condition(self.hyper_space.put(context.values, hyper), context)

    def _parameters(
        self, index: int, coeffs: np.ndarray, context: GraphContext
    ) -> list[np.ndarray]:
        own, nested = self._whitening[index]
        if nested is None:
            return [self._evaluator.read(context.evaluation, variable) for variable in own]
        inputs = dict(context.values)
        for (name, zero), span in zip(self._zeros.items(), self.spans, strict=True):
            inputs[name] = coeffs[span].reshape(zero.shape).astype(zero.dtype)
        values = context.nested[index] = nested(inputs, context.nested.get(index))
        return [nested.read(values, variable) for variable in own]

    def whiten(self, point: Point, context: GraphContext) -> np.ndarray:
        """The coefficients ξ of the block's values in `point`."""
        coeffs = np.zeros(self.n_modes)
        for index in self._parents_first:
            gaussian = self.gaussians[index]
            value = np.asarray(point[self.block_names[index]], dtype=float)
            try:
                with np.errstate(all="ignore"):
                    value = gaussian.whiten(value, *self._parameters(index, coeffs, context))
            except np.linalg.LinAlgError as error:
                name = self.block_names[index]
                raise Infeasible(f"the covariance of {name!r} is singular") from error
            coeffs[self.spans[index]] = np.ravel(value)
        return coeffs

    def colour(self, coeffs: np.ndarray, context: GraphContext) -> dict[str, np.ndarray]:
        """The block's values, with a leading axis for the rows of `coeffs`."""
        values = {}
        for index, gaussian in enumerate(self.gaussians):
            rows = coeffs[:, self.spans[index]].reshape(len(coeffs), *self.shapes[index])
            if self._whitening[index][1] is not None:
                parts = [self._parameters(index, row, context) for row in coeffs]
                rows = np.array(
                    [gaussian.colour(r[None], *p)[0] for r, p in zip(rows, parts, strict=True)]
                )
            elif not gaussian.is_standard:
                rows = gaussian.colour(rows, *self._parameters(index, coeffs, context))
            values[self.block_names[index]] = np.ascontiguousarray(rows, self._values[index].dtype)
        return values

    def values_of(self, coeffs: np.ndarray, context: GraphContext) -> dict[str, np.ndarray]:
        return {name: rows[0, ...] for name, rows in self.colour(coeffs[None], context).items()}

    def log_whitening(self, coeffs: np.ndarray, context: GraphContext) -> float:
        """What the model's audited terms add to the step's own, which has other coordinates."""
        total = -self.hyper_space.log_jacobian(context.hyper)
        for index, (gaussian, span) in enumerate(zip(self.gaussians, self.spans, strict=True)):
            own = coeffs[span].reshape(gaussian.shape), *self._parameters(index, coeffs, context)
            if gaussian.is_audited:
                total += gaussian.evaluate(gaussian.log_density, *own)
            else:
                total -= gaussian.evaluate(gaussian.remainder, *own)
        return float(total)

    def solves(self, context: GraphContext) -> list[Solve]:
        return self._evaluator.solves(context.evaluation)


def _read_block(
    model: pm.Model, block: Sequence[Variable], point: Point, widths: np.ndarray | None
) -> list[Gaussian]:
    """`widths` are those of the flat coefficients, in order."""
    gaussians: list[Any] = []
    for rv in block:
        free = free_variable(model, rv, point)
        gaussians.append(recognise(free) or StandIn.of(model, rv, point))
        if widths is not None and gaussians[-1].flat.size:
            own, widths = np.split(widths, [gaussians[-1].flat.size])
            gaussians[-1] = recognise(free._replace(widths=own))
    return gaussians


def _shared_data(outputs: Sequence[Variable]) -> list[SharedVariable]:
    shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
    if any(isinstance(variable.type, RandomType) for variable in shared):
        raise ValueError(
            "The model's log-density is random, as with pm.Simulator or pm.Minibatch, and pCN "
            "moves need a fixed one. Use the full data and an explicit likelihood."
        )
    return sorted(shared, key=lambda variable: variable.name or "")

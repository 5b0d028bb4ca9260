"""Φ as a graph of two flat float64 vectors: the field, and everything else that it reads."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType, TensorVariable

from pymc_pcn.reading.affine.cut import Cut, consecutive
from pymc_pcn.symbolic.evaluator import Evaluator
from pymc_pcn.symbolic.rewrites import cheap_logistic, rewrite
from pymc_pcn.symbolic.traversal import calls_solver, descendants, is_solver, nodes_of, substitute


def unpack(
    vector: TensorVariable, like: Sequence[Variable], shapes: Sequence[tuple[int, ...]]
) -> dict[Variable, TensorVariable]:
    """Consecutive pieces of `vector`, typed to replace the variables of `like`."""
    spans = consecutive([int(np.prod(shape, dtype=int)) for shape in shapes])
    pieces = {}
    for variable, shape, span in zip(like, shapes, spans, strict=True):
        # Every operation saved here is one less for Numba to compile.
        piece = vector if vector.type.shape == (span.stop - span.start,) else vector[span]
        if len(shape) != 1:
            piece = piece.reshape(shape) if shape else vector[span.start]
        pieces[variable] = variable.type.filter_variable(piece.astype(variable.dtype))
    return pieces


def _hoistable(output: Variable, moving: set[Variable]) -> list[Variable]:
    """The largest tensors under `output` that do not depend on the field."""
    found, seen, pending = [], set(), [output]
    while pending:
        variable = pending.pop()
        if variable in seen or isinstance(variable, Constant):
            continue
        seen.add(variable)
        is_dense_real = type(variable.type) is TensorType and "complex" not in variable.dtype
        if variable not in moving and is_dense_real:
            found.append(variable)
        elif variable.owner is not None:
            pending.extend(variable.owner.inputs)
    return found


class PotentialGraph:
    """Whatever does not depend on the field is hoisted into `params`, to be computed once.

    Solver outputs are a third vector, so that Φ can be evaluated again without a solve.
    """

    def __init__(
        self, log_density: TensorVariable, cut: Cut, start: Mapping[str, np.ndarray]
    ) -> None:
        self.is_literal = cut.is_literal
        self.field_size = sum(cut.size_of(variable) for variable in cut.variables)
        self.field = pt.tensor("u", dtype="float64", shape=(self.field_size,))
        self.params = pt.dvector("params")
        holes = {variable: variable.type() for variable in cut.variables}
        [potential] = substitute([-log_density], holes | cut.known_shapes)
        if not cut.is_literal:
            [potential] = rewrite([potential], cheap_logistic)

        moving = descendants(holes.values(), [potential])
        static = _hoistable(potential, moving)
        evaluator = Evaluator(static)
        values = evaluator(start)
        varying = descendants(evaluator.inputs, static)
        self.hoisted = [variable for variable in static if variable in varying]
        self.hoisted_shapes = [np.shape(evaluator.read(values, v)) for v in self.hoisted]
        self.hoisted_spans = consecutive([int(np.prod(s, dtype=int)) for s in self.hoisted_shapes])
        self.n_params = sum(span.stop - span.start for span in self.hoisted_spans)
        callbacks = [n for n in nodes_of([potential]) if n.outputs[0] in moving]
        callbacks = [node for node in callbacks if calls_solver(node.op)]
        self.calls_python = bool(callbacks)
        # What the solvers read, apart from the field.
        under = set(ancestors([variable for node in callbacks for variable in node.inputs]))
        self.solver_params = [variable for variable in self.hoisted if variable in under]

        pieces = unpack(self.field, list(holes.values()), [cut.shapes[v] for v in holes])
        pieces |= unpack(self.params, self.hoisted, self.hoisted_shapes)
        pieces |= {
            v: v.type.make_constant(np.asarray(evaluator.read(values, v)))
            for v in static
            if v not in varying
        }
        self.value = substitute([potential], pieces)[0].astype("float64")
        self.is_single_precision = any(v.dtype == "float32" for v in cut.variables)

        self.solvers = [node for node in nodes_of([self.value]) if is_solver(node.op)]
        self.solved = [
            output
            for node in self.solvers
            for output in node.outputs
            if type(output.type) is TensorType and None not in output.type.shape
        ]
        self.n_outputs = sum(int(np.prod(v.type.shape, dtype=int)) for v in self.solved)
        self.outputs = pt.tensor("solved", dtype="float64", shape=(self.n_outputs,))

    def given_outputs(self, graphs: Sequence[Variable]) -> list[Variable]:
        """The same graphs, reading the solvers' outputs where they would call the solvers."""
        shapes = [variable.type.shape for variable in self.solved]
        return substitute(graphs, unpack(self.outputs, self.solved, shapes))

    @cached_property
    def solve(self) -> TensorVariable:
        return pt.concatenate([variable.ravel().astype("float64") for variable in self.solved])

    @cached_property
    def gradient(self) -> TensorVariable | None:
        """∇Φ in the field, or None if the model has no gradient."""
        return _gradient(self.value, self.field)

    @cached_property
    def partial_gradients(self) -> list[TensorVariable] | None:
        """The gradients in the field and in the solvers' outputs, each with the other fixed."""
        [value] = self.given_outputs([self.value])
        gradients = [_gradient(value, self.field), _gradient(value, self.outputs)]
        return None if any(gradient is None for gradient in gradients) else gradients


def _gradient(value: TensorVariable, variable: TensorVariable) -> TensorVariable | None:
    try:
        return pt.grad(value, variable, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return None

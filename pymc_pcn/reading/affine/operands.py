"""How a linear function of the field changes with the operands that build the field map.

For rows ξⱼ and gⱼ, that function is S = g₀·offset + Σ gⱼ·Bξⱼ. It is linear in each operand's
`factor`, and one pass back through the cut gives all the coefficients.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_pcn.maps.stages import adjoint_all, apply_all
from pymc_pcn.reading.affine import rules
from pymc_pcn.reading.affine.assembly import Affine, Assembly
from pymc_pcn.reading.affine.cut import Cut, consecutive
from pymc_pcn.symbolic.traversal import descendants, substitute


class Operand(NamedTuple):
    position: int  # among the node's inputs; for a product, that of the input which it scales
    factor: Variable


class Operands:
    """Those that depend on `variables`. The `opaque` ones, of sparse solves, have no factor."""

    def __init__(self, cut: Cut, variables: Collection[Variable]) -> None:
        self.cut, self._varying = cut, descendants(variables, cut.variables)
        self.opaque: list[Variable] = []
        self._found = {v: self._of(v) for v in reversed(cut.rules) if v in self._varying}
        factors = [operand.factor for own in self._found.values() for operand in own]
        self.factors = substitute(factors, cut.known_shapes)
        self._outputs = consecutive([cut.size_of(variable) for variable in cut.variables])

    def _of(self, output: Variable) -> list[Operand]:
        node, (rule, summands) = output.owner, self.cut.rules[output]
        moving = [
            Operand(position, x)
            for position, x in enumerate(node.inputs)
            if x in self._varying and x not in self.cut.shapes and x.dtype.startswith("float")
        ]
        if moving and rule is rules.multiply:
            inputs, [scaled] = list(node.inputs), summands
            inputs[scaled] = pt.constant(np.ones(self.cut.shapes[output], inputs[scaled].dtype))
            return [Operand(scaled, node.op(*inputs))]
        if rule is rules.invert:
            self.opaque += [operand.factor for operand in moving]
            return []
        return [x for x in moving if rule is rules.dot or x.position in summands]

    def slopes(self, built: Assembly, coeffs: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """∂S/∂factor for each, flattened. `coeffs` has the rows ξⱼ, and `weights` the gⱼ."""
        pulled = {v: weights[:, s] for v, s in zip(self.cut.variables, self._outputs, strict=True)}
        slopes = []
        for output, operands in self._found.items():
            node, rule, rows = output.owner, self.cut.rules[output], pulled.pop(output)
            stages = dict(zip(rule.summands, built[output].stages, strict=True))
            for position, _ in operands:
                if rule.stages is rules.multiply:
                    broadcast = stages[position][: 1 - len(node.inputs)]  # the rest scale it
                    given = apply_all(broadcast, _values(built[node.inputs[position]], coeffs))
                    slopes.append(np.einsum("ji,ji->i", rows, given))
                elif rule.stages is rules.dot:
                    other = node.inputs[1 - position]
                    given = _values(built[other], coeffs).reshape(-1, *self.cut.shapes[other])
                    slopes.append(_matrix_slope(rows, given, position))
                else:
                    slopes.append(adjoint_all(stages[position], rows[0]))
            for position, own in stages.items():
                if (x := node.inputs[position]) in self._found:
                    back = adjoint_all(own, rows)
                    pulled[x] = pulled[x] + back if x in pulled else back
        return slopes


def _values(variable: Affine, coeffs: np.ndarray) -> np.ndarray:
    first, *others = (term.forward(coeffs[:, term.inputs] * term.scale) for term in variable.terms)
    rows = sum(others, first)
    if variable.offset is not None:
        rows[0] += variable.offset
    return rows


def _matrix_slope(rows: np.ndarray, given: np.ndarray, position: int) -> np.ndarray:
    """For ``dot(matrix, given)`` if `position` is 0, and for ``dot(given, matrix)`` if it is 1."""
    if position == 1:
        given = given.reshape(-1, given.shape[-1])
        return (given.T @ rows.reshape(len(given), -1)).ravel()
    given = given.reshape(*given.shape[:2], -1)
    rows = rows.reshape(len(given), -1, given.shape[2])
    return np.tensordot(rows, given, ((0, 2), (0, 2))).ravel()

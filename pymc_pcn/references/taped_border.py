"""A reference for a wide, dense term, such as an HSGP, whose exact factor costs too much at each θ.

The term's coefficients d are the *border*. It adds ``u = O A(θ) d`` to the field, with a fixed O.
Given d, the other coefficients have their exact Gaussian. Once they have responded, a force
``F(θ, u) = F(θ, 0) - K(θ) u`` remains. Only K is approximated, by ``w(θ) K₀`` around the border's
mean u₀, where K₀ is its value at one typical θ, the *anchor*. So d has

    precision  I + w Aᵀ (OᵀK₀O) A,    pull  AᵀOᵀ (F(θ, u₀) + w K₀ u₀),

and the costly OᵀK₀O is made once. At the anchor this is the exact reference.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pymc_pcn.references.quadratic import MOST_REWEIGHTING
from pymc_pcn.references.taped_measures import (
    IS_TRIED,
    Curvature,
    Precision,
    TapedMeasure,
    spoilt_by,
)
from pymc_pcn.tapes.algebra import Dense, Sparse, diagonal_of, dot
from pymc_pcn.tapes.derivatives import gradient
from pymc_pcn.tapes.jacobian import NARROW, Jacobian
from pymc_pcn.tapes.program import ATTEMPT, FIT_ATTEMPT
from pymc_pcn.tapes.roots import DenseRoot
from pymc_pcn.tapes.summands import Operator, Summand, pulled_back
from pymc_pcn.tapes.vector import (
    Level,
    Vector,
    binary,
    clip,
    constant,
    joined,
    leaf,
    replaced,
    scatter,
    unary,
    zeros,
)

LEAST_ENTRIES, MOST_ENTRIES = 2**15, 2**24  # of the dense block in the exact factor, and of O


class Border(NamedTuple):
    field: Vector
    others: Jacobian
    own: Jacobian
    spans: Sequence[slice]  # of all variables

    @classmethod
    def of(
        cls, field: Vector, whole: Jacobian, spans: Sequence[slice], curvatures: list[Curvature]
    ) -> "Border | None":
        """None if the exact factor is cheap enough."""
        wide = {
            x.origin
            for x in whole.summands
            if any(isinstance(stage, Dense) and min(stage.shape) > NARROW for stage in x.stages)
        }
        if not wide:
            return None
        own = Jacobian(field, whole.coeffs, [x for x in spans if x.start in wide], False)
        size = int(own.is_included.sum())
        width = sum(_split(x)[1][0].shape[1] for x in own.summands)
        does_follow = any(x.matrix.values.level >= Level.HYPER for x in curvatures)
        entries = (whole.size - size + field.size * does_follow) * size
        if entries < max(2 * width**2, LEAST_ENTRIES) or field.size * width > MOST_ENTRIES:
            return None
        others = Jacobian(field, whole.coeffs, [x for x in spans if x.start not in wide], True)
        return cls(field, others, own, spans)

    @property
    def places(self) -> np.ndarray:
        return np.flatnonzero(self.own.is_included)

    def measure(
        self,
        curvatures: list[Curvature],
        slope: Vector,
        shift: Vector,
        anchors: Mapping[Vector, Vector],
    ) -> TapedMeasure:
        def anchored(x: Vector) -> Vector:
            return replaced([x], {**anchors, ATTEMPT: FIT_ATTEMPT})[0]

        coeffs, places, size = self.own.coeffs, self.places, self.places.size
        given, (outer, inner) = Precision(self.others, curvatures), self._factors()
        u = leaf(self.field.size, Level.FIELD)
        force = given.force(slope, shift - u)
        left = force - gradient(dot(*[given.response(force)] * 2) * -0.5, u)

        def remaining(at: Vector) -> Vector:
            return replaced([left], {u: at})[0]

        def pull(force: Vector) -> Vector:
            return self.own.pulled_back(Dense(force, (1, force.size))).values[places]

        gram = Dense(anchored(_gram(given, outer)), (outer.shape[1],) * 2)
        information = pulled_back(pulled_back(gram, inner, size).T, inner, size).values
        root = DenseRoot(Dense(anchored(information) + np.eye(size), (size, size)))
        at_rest = anchored(remaining(zeros(u.size)))
        mean = anchored(self._field_of(root.solve(root.solve(pull(at_rest), True))))
        # For d ~ N(0, precision⁻¹), uᵀKu estimates the trace by which K moves the determinant.
        signs = constant(np.random.default_rng(0).choice([-1.0, 1.0], size))
        bend = _gram(given, Dense(anchored(self._field_of(root.solve(signs))), (u.size, 1)))
        weight = clip(bend / anchored(bend), 1 / MOST_REWEIGHTING, MOST_REWEIGHTING)
        weight, fit_check = binary("keep", IS_TRIED, weight), spoilt_by(mean, zeros(1))

        precision = Dense(binary("gated", weight, information) + np.eye(size), (size, size))
        now, root = remaining(mean), DenseRoot(precision)
        force_now = now + weight * (at_rest - anchored(now))
        middle = root.solve(binary("keep", IS_TRIED, pull(force_now)), True)
        z = leaf(self.others.size, Level.FIELD)
        drawn = root.solve(z[places] + middle)
        forward, backward = (
            given.measure(replaced([force], {u: self._field_of(d)})[0], z)
            for d in (drawn, coeffs[places])
        )
        check = joined([middle, given.response(given.force(slope, shift))])
        return TapedMeasure(
            z,
            forward.replacements | {coeffs: self._among(forward.replacements[coeffs], drawn)},
            spoilt_by(check, forward.log_determinant - root.log_determinant),
            forward.spare,
            self._among(backward.whitened, root.times(coeffs[places]) - middle),
            self._among(forward.narrowing, 1 / unary("sqrt", diagonal_of(precision))),
            fit_check,
        )

    def _factors(self) -> tuple[Dense, list[Summand]]:
        """O, and summands that make A, with the border's columns alone."""
        parts = [_split(x) for x in self.own.summands]
        ends = np.cumsum([0, *(outer[0].shape[1] for _, outer in parts)])
        rows, inner = [], []
        for (x, outer), start, end in zip(parts, ends[:-1], ends[1:], strict=True):
            units = Dense(constant(np.eye(end - start)), (end - start,) * 2)
            rows.append(reduce(lambda v, stage: stage @ v, outer, units).T.by_rows())
            x = x.then(Sparse.selection(np.arange(start, end), ends[-1]).T)
            inner.append(x._replace(columns=self.places.searchsorted(x.columns)))
        return Dense(joined(rows), (int(ends[-1]), self.field.size)).T, inner

    def _field_of(self, border: Vector) -> Vector:
        coeffs = self.own.coeffs
        choices = self._among(zeros(coeffs.size), border), zeros(coeffs.size)
        moved, still = (replaced([self.field], {coeffs: x})[0] for x in choices)
        return moved - still

    def _among(self, x: Vector, border: Vector) -> Vector:
        """With `border` in its places. Each variable is a piece, so that the tape can share it."""
        parts = []
        for span in [*self.spans, slice(self.own.size, x.size)]:
            own = np.arange(span.start, span.stop)
            is_border = np.isin(own[:1], self.places).any()
            parts.append((border[self.places.searchsorted(own)] if is_border else x[own], own))
        return scatter(x.size, parts)


def _split(x: Summand) -> tuple[Summand, list]:
    """Its first stages, and the last ones, which are fixed."""
    count = len(x.stages)
    while count and not (
        isinstance(last := x.stages[count - 1], Operator) or last.values.level > Level.CONSTANT
    ):
        count -= 1
    height = (x.stages[-1] if x.stages else x.first).shape[0]
    outer = list(x.stages[count:]) or [Sparse.identity(height)]
    return x._replace(stages=x.stages[:count]), outer


def _gram(given: Precision, columns: Dense) -> Vector:
    """Of these columns under K."""
    curved = given.curved(columns)
    responses = given.responses(curved.T)
    return (columns.T @ curved).values - (responses @ responses.T).values

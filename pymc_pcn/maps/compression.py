"""Far more coefficients than the potential reads values: keep only the directions that it sees.

For a span with map B and B Bᵀ = V Λ Vᵀ, the rows of W = Λ^(-1/2) Vᵀ B are orthonormal. A chain
moves a = W ξ, whose map V Λ^(1/2) is small and dense. The rest of ξ keeps its prior, so

    ξ = y + Wᵀ (a - W y),    y ~ N(0, I),

is an exact draw. W is never stored: a product with it is one with B.
"""

from collections.abc import Sequence

import numpy as np

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.maps.stages import Product
from pymc_pcn.maps.terms import Term

LEAST_RATIO = 32  # of coefficients to values: finding B Bᵀ takes two products for each value
LEAST_MODES, MOST_VALUES = 2048, 2048
VALUES_AT_ONCE = 2**22


class _Span:
    def __init__(self, field_map: FieldMap, span: slice) -> None:
        size, count = field_map.size, span.stop - span.start
        terms = [t._replace(inputs=slice(0, count)) for t in field_map.terms if t.inputs == span]
        self._map, stride = FieldMap(terms, count, np.zeros(size)), max(VALUES_AT_ONCE // count, 1)
        batches = np.split(np.eye(size), range(stride, size, stride))
        gram = np.vstack([self._map.apply(self._map.adjoint(rows)) for rows in batches])
        # In correlations, so that rounding loses no value for being in a small unit.
        sds = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        values, vectors = np.linalg.eigh(gram / np.outer(sds, sds))
        values, vectors = values[::-1], vectors[:, ::-1].T
        roots = np.sqrt(np.where(values > 1e-14 * values[0], values, 0))[:, None]
        self.images = roots * vectors * sds
        self._inverse = np.divide(vectors / sds, roots, out=np.zeros_like(vectors), where=roots > 0)

    def shrink(self, coeffs: np.ndarray) -> np.ndarray:
        return self._map.apply(coeffs) @ self._inverse.T

    def expand(self, seen: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        if rng is None:
            return self._map.adjoint(seen @ self._inverse)
        coeffs = rng.standard_normal((*seen.shape[:-1], self._map.n_modes))
        coeffs += self.expand(seen - self.shrink(coeffs), None)
        return coeffs


class Compression:
    """Of those `spans` that are worth it. With none, it changes nothing."""

    def __init__(self, field_map: FieldMap, spans: Sequence[slice] = ()) -> None:
        size, least = field_map.size, max(LEAST_RATIO * field_map.size, LEAST_MODES)
        large = [
            span for span in spans if span.stop - span.start >= least and 0 < size <= MOST_VALUES
        ]
        self.n_modes, self.field_map = field_map.n_modes, field_map
        self._spans = [(span, _Span(field_map, span)) for span in large]
        if large:
            kept = [term for term in field_map.terms if term.inputs not in large]
            terms = [term._replace(inputs=self.place_of(term.inputs)) for term in kept]
            for span, own in self._spans:
                terms.append(Term(self.place_of(span), 1.0, (Product(own.images),), slice(0, size)))
            terms.sort(key=lambda term: term.inputs.start)
            n_modes = self.place_of(slice(0, self.n_modes)).stop
            self.field_map = FieldMap(terms, n_modes, field_map.offset)

    def place_of(self, span: slice) -> slice:
        """Where a span of whole variables is among the compressed coefficients."""

        def moved(end: int) -> int:
            before = [s.stop - s.start - len(own.images) for s, own in self._spans if s.stop <= end]
            return end - sum(before)

        return slice(moved(span.start), moved(span.stop))

    def shrink(self, coeffs: np.ndarray) -> np.ndarray:
        for span, own in reversed(self._spans):
            coeffs = _spliced(coeffs, span, own.shrink(coeffs[..., span]))
        return coeffs

    def expand(self, seen: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """What the potential does not see is drawn from the prior or, with no `rng`, is zero."""
        for span, own in reversed(self._spans):
            place = self.place_of(span)
            seen = _spliced(seen, place, own.expand(seen[..., place], rng))
        return seen


def _spliced(rows: np.ndarray, span: slice, new: np.ndarray) -> np.ndarray:
    if span.stop - span.start == rows.shape[-1]:
        return new
    return np.concatenate([rows[..., : span.start], new, rows[..., span.stop :]], axis=-1)

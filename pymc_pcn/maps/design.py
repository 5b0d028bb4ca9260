"""A field map as a sparse matrix but for a low rank, in coordinates with a sparse precision.

    B ξ = S (y, W y),    y = R⁻¹ (scale ξ).

y is the coefficients themselves, except where they pass through an `Inverse`: there it is a Markov
field, with precision Rᵀ R / scale². The few rows of W are wide sums, such as an effect's mean.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_pcn.maps.inverses import Inverse
from pymc_pcn.maps.stages import MAX_WIDTH, Entries, Stage
from pymc_pcn.maps.terms import Term
from pymc_pcn.numerics.vectors import times, times_transpose

NARROW = 16  # a sum of more values than this is kept as a row of W, if there are few such
MAX_WIDE_VALUES = 2**24  # in W


class MarkovSpan(NamedTuple):
    span: slice
    scale: np.ndarray | float
    inverse: Inverse


@dataclass(eq=False)
class Design:
    entries: Entries  # of S
    wide: np.ndarray  # W
    spans: list[MarkovSpan]

    @property
    def matrix(self) -> sparse.csr_array:
        """S. A row may have several entries in one column."""
        columns, values = (part.T for part in self.entries)
        is_entry = columns >= 0
        starts = np.r_[0, np.cumsum(is_entry.sum(axis=1))]
        shape = len(columns), sum(self.wide.shape)
        return sparse.csr_array((values[is_entry], columns[is_entry], starts), shape)

    def to_markov(self, coeffs: np.ndarray) -> np.ndarray:
        y = coeffs.copy()
        for span, scale, inverse in self.spans:
            y[span] = inverse.apply(scale * y[span])
        return y

    def from_markov(self, y: np.ndarray) -> np.ndarray:
        """In place."""
        for span, scale, inverse in self.spans:
            y[..., span] = inverse.undo(y[..., span]) / scale
        return y

    def gradient_in_markov(self, gradient: np.ndarray) -> np.ndarray:
        gradient = gradient.copy()
        for span, scale, inverse in self.spans:
            gradient[..., span] = inverse.undo_adjoint(gradient[..., span] / scale)
        return gradient

    def apply(self, coeffs: np.ndarray) -> np.ndarray:
        return self.markov_apply(self.to_markov(coeffs) if self.spans else coeffs)

    def markov_apply(self, y: np.ndarray) -> np.ndarray:
        return times(*self.entries, np.concatenate([y, self.wide @ y]) if len(self.wide) else y)

    def markov_adjoint(self, field: np.ndarray) -> np.ndarray:
        """The gradient in y from that in the field."""
        rank, n = self.wide.shape
        pulled = times_transpose(*self.entries, field, n + rank)
        return pulled[:n] + pulled[n:] @ self.wide if rank else pulled

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        pulled = self.markov_adjoint(field)
        for span, scale, inverse in self.spans:
            pulled[span] = scale * inverse.adjoint(pulled[span])
        return pulled


def design_of(terms: Sequence[Term], n_modes: int, size: int, shared: dict) -> Design | None:
    """None if the map has no such form. `shared` keeps what a term's stages alone decide."""
    spans: dict[int, MarkovSpan] = {}
    for term in terms:
        if span := _markov_span(term):
            spans.setdefault(term.inputs.start, span)
    wide: dict[tuple, tuple[int, np.ndarray]] = {}
    parts, widths = [], dict.fromkeys((term.outputs.start for term in terms), 0)
    for position, term in enumerate(terms):
        term, is_markov = _in_markov(term, span := spans.get(term.inputs.start))
        needs_neck = bool(span) and not is_markov
        key = term.unscaled, needs_neck
        if shared.get(("design", position), [None])[0] != key:
            shared["design", position] = key, _split(term, needs_neck, MAX_WIDE_VALUES // n_modes)
        if (found := shared["design", position][1]) is None:
            return None
        neck, sums, (columns, values) = found
        first, scale = term.inputs.start, term.scale
        if sums is not None:
            if np.size(scale) > 1:
                sums, scale, neck = sums * scale, 1.0, position
            if span and needs_neck:
                sums = span.inverse.undo_adjoint(sums / span.scale)
            rank = sum(len(rows) for _, rows in wide.values())
            first = wide.setdefault((first, neck, needs_neck), (n_modes + rank, sums))[0]
        values = values * (scale if np.size(scale) == 1 else np.asarray(scale)[columns])
        slots = slice(widths[term.outputs.start], widths[term.outputs.start] + len(columns))
        widths[term.outputs.start] = slots.stop
        parts.append(((slots, term.outputs), np.where(columns < 0, -1, columns + first), values))
    shape = max(widths.values(), default=1), size
    rank = sum(len(rows) for _, rows in wide.values())
    if shape[0] > MAX_WIDTH or rank * n_modes > MAX_WIDE_VALUES:
        return None
    columns, values, rows = np.full(shape, -1), np.zeros(shape), np.zeros((rank, n_modes))
    for place, own_columns, own_values in parts:
        columns[place], values[place] = own_columns, own_values
    for (start, *_), (first, sums) in wide.items():
        rows[first - n_modes :][: len(sums), start : start + sums.shape[1]] = sums
    return Design((columns, values), rows, list(spans.values()))


def _markov_span(term: Term) -> MarkovSpan | None:
    if not (term.stages and isinstance(inverse := term.stages[0], Inverse)):
        return None
    if np.size(term.scale) == 1:
        return MarkovSpan(term.inputs, 1.0, inverse)
    is_invertible = inverse.takes_weights and np.all(term.scale)
    return MarkovSpan(term.inputs, term.scale, inverse) if is_invertible else None


def _in_markov(term: Term, span: MarkovSpan | None) -> tuple[Term, bool]:
    """The term as a function of its span's y if it is plainly one, and whether it is."""
    if span is None or term.stages[:1] != (span.inverse,):
        return term, False
    ratios = np.ravel(term.scale / span.scale)
    if ratios.size > 1 and not np.ptp(ratios) <= 1e-14 * abs(ratios[0]):
        return term, False
    return Term(term.inputs, ratios[0], term.stages[1:], term.outputs), True


def _split(term: Term, needs_neck: bool, most_rows: int) -> tuple | None:
    """The stages up to a narrow neck and their matrix, if any, and the entries of the rest."""
    stages, sizes = term.stages, [term.size]
    if not all(stage.is_explicit for stage in stages):
        return None
    for stage in stages:
        sizes.append(stage.apply(np.zeros(sizes[-1])).size)
    neck = int(np.argmin(sizes))
    rank = sizes[neck]
    if not needs_neck:
        before = _entries(stages[:neck], term.size) if 4 * rank <= term.size else ((),)
        if before is not None and len(before[0]) <= NARROW:
            entries = _entries(stages, term.size)
            return entries and ((), None, entries)
    if rank > most_rows or (entries := _entries(stages[neck:], rank)) is None:
        return None
    return stages[:neck], term._replace(stages=stages[:neck]).backward(np.eye(rank)), entries


def _merged(columns: np.ndarray, values: np.ndarray) -> Entries:
    """With one slot for all that have the same columns, as correlated slopes do."""
    slots = defaultdict(list)
    for slot, own in enumerate(columns):
        slots[own.tobytes()].append(slot)
    if len(slots) == len(columns):
        return columns, values
    firsts = [same[0] for same in slots.values()]
    return columns[firsts], np.array([values[same].sum(axis=0) for same in slots.values()])


def _entries(stages: tuple[Stage, ...], size: int) -> Entries | None:
    """Those of the product of `stages`, if it is sparse or has few columns."""
    found: Entries | None = np.arange(size)[None], np.ones((1, size))
    for stage in stages:
        found = found and stage.entries(*found)
    if found is not None or size > NARROW:
        return found and _merged(*found)
    values = Term(slice(0, size), 1.0, stages).forward(np.eye(size))
    return np.broadcast_to(np.arange(size)[:, None], values.shape), values

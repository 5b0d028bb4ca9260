"""Add up the sparse part of a reference's precision, on a pattern that is analysed once."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_pcn.maps.design import Design
from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.numerics.compiling import compile_cached
from pymc_pcn.numerics.sparse_pattern import TooMuchFill, analyse
from pymc_pcn.references.coupling import NO_PAIRS

MAX_ENTRIES = 2**27  # of the factor, and twice the products that make the matrix


class Layout:
    """Where each summand of the precision goes among the entries of its factor."""

    def __init__(self, design: Design, pairs: np.ndarray) -> None:
        columns, n = design.entries[0], design.wide.shape[1]
        self._coupled = pairs
        self._asked: tuple = None, None
        self.n_products = (columns.shape[1] + pairs.shape[1]) * len(columns) ** 2
        if self.n_products > MAX_ENTRIES:
            raise TooMuchFill
        self._columns = columns = np.where(columns < n, columns, -1)
        slots, rows = np.nonzero(columns >= 0)
        ones = np.ones(rows.size), (rows, columns[slots, rows])
        basis = sparse.csc_array(ones, shape=(columns.shape[1], n))
        graph, is_white = basis.T @ basis, np.ones(n, bool)
        graph = graph + basis.tocsr()[pairs[0]].T @ basis.tocsr()[pairs[1]]
        own = [(inverse.indices, span.start) for span, _, inverse in design.spans]
        indices = [np.where(pairs < 0, -1, pairs + start) for pairs, start in own]
        for pairs, (span, *_) in zip(indices, design.spans, strict=True):
            pairs, is_white[span] = pairs[:, (pairs >= 0).all(axis=0)], False
            graph = graph + sparse.csc_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(n, n))
        self.pattern = analyse(graph, MAX_ENTRIES)
        self._white = self.pattern.diagonal[is_white]
        self._markov = [self.pattern.locate(*pairs) for pairs in indices]

    def prior(self, design: Design) -> np.ndarray:
        entries = np.zeros(self.pattern.n_entries)
        entries[self._white] = 1.0
        for places, (_, scale, inverse) in zip(self._markov, design.spans, strict=True):
            _add_at(entries, places, inverse.precision(1 / scale**2))
        return entries

    @cached_property
    def _pairs(self) -> np.ndarray:
        """For each row of S, the place of the product of each pair of its entries."""
        columns = self._columns
        places = [
            self.pattern.locate(columns[: slot + 1], np.broadcast_to(own, (slot + 1, own.size)))
            for slot, own in enumerate(columns)
        ]
        return np.ascontiguousarray(np.concatenate(places, dtype=np.int32).T)

    @cached_property
    def _crossings(self) -> np.ndarray:
        """For each coupled pair of rows, the place of the product of an entry of each."""
        left, right = self._columns[:, self._coupled[0]], self._columns[:, self._coupled[1]]
        places = [self.pattern.locate(np.broadcast_to(own, right.shape), right) for own in left]
        return np.ascontiguousarray(np.concatenate(places, dtype=np.int32).T)

    def places_of(
        self, key: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray | None:
        """As `Pattern.locate`, but None unless it has them all. The same `key` asks the same."""
        if not np.array_equal(self._asked[0], key):
            self._asked = key, self.pattern.locate(rows, columns)
            if not self.pattern.has(rows, columns).all():
                self._asked = key, None
        return self._asked[1]

    def add_curvature(self, entries: np.ndarray, design: Design, weights: np.ndarray) -> None:
        """`weights` has one for each row of S, and then for each coupled pair."""
        own, coupled = np.split(weights, [self._columns.shape[1]])
        _add_products(entries, self._pairs, *design.entries, own)
        if coupled.size:
            _add_crossings(entries, self._crossings, *design.entries, self._coupled, coupled)


def layout_of(field_map: FieldMap, pairs: np.ndarray = NO_PAIRS) -> Layout | None:
    """The field maps of a model share one, for as long as it fits them."""
    if (design := field_map.design) is None:
        return None
    sizes = np.array([len(design.wide), *(span.start for span, *_ in design.spans)])
    key = [sizes, pairs, design.entries[0], *(inverse.indices for *_, inverse in design.spans)]
    known, layout = field_map.shared.get(("layout", pairs.size), ([], None))
    parts = zip(known, key, strict=False)
    if not (known and all(old is new or np.array_equal(old, new) for old, new in parts)):
        try:
            layout = Layout(design, pairs)
        except TooMuchFill:
            layout = None
        field_map.shared["layout", pairs.size] = key, layout
    return layout


@compile_cached
def _add_at(entries: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    for k in range(places.size):
        if places[k] >= 0:
            entries[places[k]] += values[k]


@compile_cached
def _add_products(
    entries: np.ndarray,
    pairs: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
) -> None:
    for i in range(weights.size):
        pair = 0
        for a in range(len(columns)):
            own = weights[i] * values[a, i]
            for b in range(a + 1):
                if pairs[i, pair] >= 0:
                    is_twice = b < a and columns[a, i] == columns[b, i]
                    entries[pairs[i, pair]] += (1 + is_twice) * own * values[b, i]
                pair += 1


@compile_cached
def _add_crossings(
    entries: np.ndarray,
    places: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
) -> None:
    for k in range(weights.size):
        i, j, width = pairs[0, k], pairs[1, k], len(columns)
        for a in range(width):
            own = weights[k] * values[a, i]
            for b in range(width if columns[a, i] >= 0 else 0):
                if places[k, a * width + b] >= 0:
                    is_twice = columns[a, i] == columns[b, j]
                    entries[places[k, a * width + b]] += (1 + is_twice) * own * values[b, j]


@compile_cached
def wide_products(
    columns: np.ndarray,
    values: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
    rank: int,
    n: int,
) -> np.ndarray:
    """The last `rank` rows of ``Sᵀ H S``."""
    products, size = np.zeros((rank, n + rank)), columns.shape[1]
    for k in range(weights.size):
        for side in range(1 if k < size else 2):
            i, j = (k, k) if k < size else (pairs[side, k - size], pairs[1 - side, k - size])
            for a in range(len(columns)):
                if columns[a, i] >= n:
                    for b in range(len(columns)):
                        own = weights[k] * values[a, i] * values[b, j]
                        products[columns[a, i] - n, columns[b, j]] += own
    return products

"""A quadratic as the inputs of a tape, on which it follows θ as `Quadratic.following` does."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from operator import attrgetter

import numpy as np

from pymc_pcn.references.choice import kinds
from pymc_pcn.references.coupling import Coupling
from pymc_pcn.references.lean import Lean
from pymc_pcn.references.quadratic import MOST_REWEIGHTING, Quadratic
from pymc_pcn.references.taped_border import Border
from pymc_pcn.references.taped_measures import (
    IS_TRIED,
    Curvature,
    TapedMeasure,
    by_cholesky,
    by_low_rank,
)
from pymc_pcn.tapes.algebra import Dense, Sparse, dot
from pymc_pcn.tapes.jacobian import Jacobian
from pymc_pcn.tapes.program import ATTEMPT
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
    where,
    zeros,
)

RANK_STEP = 16  # a root is padded to a multiple of this, so that few refits need a new tape
Gradient = Callable[[Vector], Vector]


def is_sparse(quadratic: Quadratic, n_modes: int) -> bool:
    """Whether its tape has a Cholesky factor of the whole precision."""
    is_wanted = kinds()[quadratic.factorisation].keeps_diagonal or n_modes <= quadratic.root.size
    return quadratic.root.ndim == 1 and is_wanted


def rank_of(quadratic: Quadratic) -> int:
    return max(-(-len(quadratic.root) // RANK_STEP), 1) * RANK_STEP


def form_of(quadratic: Quadratic, n_modes: int) -> Hashable:
    """Quadratics of one form share a tape."""
    probe = quadratic.probe
    following = probe and (
        probe.entries is not None,
        quadratic.lean and tuple(quadratic.lean.places),
    )
    if not is_sparse(quadratic, n_modes):
        return rank_of(quadratic), following
    pairs = quadratic.coupling.pairs.tobytes() if quadratic.coupling else None
    return pairs, following, quadratic.entries is None


class TapedQuadratic:
    """`gradient` is that of Φ, at a field. `load` gives the inputs for any of this form.

    `anchors` maps θ to the input that holds one typical value of it.
    """

    def __init__(
        self,
        like: Quadratic,
        field: Vector,
        coeffs: Vector,
        spans: Sequence[slice],
        gradient: Gradient,
        hyper: Vector,
        anchors: Mapping[Vector, Vector],
    ) -> None:
        self._readers: dict[Vector, Callable[[Quadratic], np.ndarray]] = {}
        self._like, self._gradient = like, gradient
        self._centre = self._input(lambda q: q.centre)
        self._stretch = constant(1.0)
        if like.lean is not None:
            self._lean(like.lean, hyper)
        self._slope = self._input(lambda q: q.gradient)
        [self.offset] = replaced([field], {coeffs: zeros(coeffs.size)})
        shift = self._centre - self.offset
        jacobian = Jacobian(field, coeffs, spans, is_sparse(like, coeffs.size))
        self.measure: TapedMeasure
        if is_sparse(like, coeffs.size):
            curvatures, slope = self._sparse()
            border = Border.of(field, jacobian, spans, curvatures) if anchors else None
            if border is None:
                self.measure = by_cholesky(jacobian, curvatures, slope, shift)
            else:
                self.measure = border.measure(curvatures, slope, shift, anchors)
        else:
            root = Dense(self._input(_padded_root), (rank_of(like), field.size))
            weight, slope = self._reweighted()
            self.measure = by_low_rank(jacobian, root, slope, shift, weight)

    def _input(self, reader: Callable[..., np.ndarray]) -> Vector:
        found = leaf(np.size(reader(self._like)), Level.FIT)
        self._readers[found] = reader
        return found

    def load(self, quadratic: Quadratic) -> dict[Vector, np.ndarray]:
        return {x: np.ravel(reader(quadratic)) for x, reader in self._readers.items()}

    def _lean(self, like: Lean, hyper: Vector) -> None:
        parts = (self._input(attrgetter(f"lean.{name}")) for name in ("origin", "axes", "table"))
        moves, size = like.on_tape(hyper, *parts), self._centre.size
        self._centre, self._stretch = self._centre + moves[:size], unary("exp", moves[size:])

    def _reweighted(self) -> tuple[Vector, Vector]:
        """One factor for all of the curvature, and the slope."""
        if self._like.probe is None or self._like.probe.entries is not None:
            return constant(1.0), self._slope
        shift, rise = self._input(lambda q: q.probe.shift), self._input(lambda q: q.probe.rise)
        above, below = (self._gradient(self._centre + own) for own in (shift, -shift))
        weight = clip(dot(above - below, shift) / rise, 1 / MOST_REWEIGHTING, MOST_REWEIGHTING)
        then = self._input(lambda q: q.probe.gradient)
        return weight, (above + below) * 0.5 + weight * (self._slope - then)

    def _sparse(self) -> tuple[list[Curvature], Vector]:
        """With its signs at the first attempt, and as its positive diagonal at the second."""
        like, size, (weight, slope) = self._like, self._centre.size, self._reweighted()
        is_first = binary("equal", ATTEMPT, 0)
        if like.coupling is None or like.entries is None:
            diagonal = Sparse.diagonal(self._input(lambda q: q.diagonal))
            return [Curvature(binary("keep", IS_TRIED, weight), diagonal)], slope
        own, (rows, columns) = np.arange(size), like.coupling.pairs
        places, pairs = np.r_[own, rows, columns], size + np.arange(rows.size)

        def symmetric(values: Vector) -> Sparse:
            return Sparse(
                values[np.r_[own, pairs, pairs]], (size,) * 2, places, np.r_[own, columns, rows]
            )

        if like.probe is None or like.probe.entries is None:
            entries = self._input(lambda q: q.entries)
            positive = Sparse.diagonal(binary("max", entries[:size], 0))
            weights = [binary("keep", x, weight) for x in (is_first, IS_TRIED - is_first)]
            return [*map(Curvature, weights, (symmetric(entries), positive))], slope
        shift = self._input(lambda q: q.probe.shift) * self._stretch
        before = self._input(lambda q: q.probe.gradient)
        mean, entries = self._measured(like.coupling, self._centre, shift)
        entries = entries + self._input(lambda q: q.entries - q.probe.entries)
        clipped = scatter(entries.size, [(binary("max", entries[:size], 0), own)])
        slope = mean + (self._slope - before) / binary("max", self._stretch * self._stretch, 1)
        entries = where(is_first, entries, binary("keep", IS_TRIED, clipped))
        return [Curvature(constant(1.0), symmetric(entries))], slope

    def _measured(self, coupling: Coupling, centre: Vector, shift: Vector) -> tuple[Vector, Vector]:
        """As `Probe.by_entries`."""
        (rows, columns), mean = coupling.pairs, zeros(1)
        rises: list[Vector] = []
        for mask in coupling.masks:
            above, below = (self._gradient(centre + shift * (sign * mask)) for sign in (1, -1))
            mean, rises = mean + (above + below), [*rises, above - below]
        mean = mean * 0.5 - self._gradient(centre) * (len(rises) - 1)
        rows, columns = (np.r_[: centre.size, own] for own in (rows, columns))
        places = coupling.colours[columns] * centre.size + rows
        entries = joined(rises)[places] * (0.5 / shift)[columns]
        own = binary("max", entries[: centre.size], self._input(lambda q: q.probe.least))
        return mean, joined([own, entries[centre.size :]]) if coupling.pairs.size else own


def _padded_root(quadratic: Quadratic) -> np.ndarray:
    root = np.diag(quadratic.root) if quadratic.root.ndim == 1 else quadratic.root
    return np.pad(root, ((0, rank_of(quadratic) - len(root)), (0, 0)))

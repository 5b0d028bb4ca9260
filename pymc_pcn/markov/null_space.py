"""The directions that an intrinsic precision leaves free, and a field that has no part in them.

Holding a few *pinned* nodes at zero makes the precision of the other nodes proper. Taking the null
space out of such a field changes no difference that the precision sees, so the two are one to one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_pcn.symbolic.linear_map import times


class Projection(NamedTuple):
    """``I - left @ right``."""

    left: sparse.csr_array
    right: sparse.csr_array

    def kron(self, other: "Projection") -> "Projection":
        first, second = (sparse.eye_array(part.left.shape[0]) for part in (self, other))
        lefts = (self.left, second), (first, other.left), (-self.left, other.left)
        rights = (self.right, second), (first, other.right), (self.right, other.right)
        return Projection(
            sparse.hstack([sparse.kron(*pair) for pair in lefts], format="csr", dtype=float),
            sparse.vstack([sparse.kron(*pair) for pair in rights], format="csr", dtype=float),
        )

    def removed(self, x: TensorVariable) -> TensorVariable:
        return times(self.left, times(self.right, x))


@dataclass(frozen=True, eq=False)
class NullSpace:
    embedding: sparse.csr_array  # puts zeros at the pinned nodes
    orthogonal: Projection  # takes the null space out
    oblique: Projection  # takes out as much of it as brings the pinned nodes to zero
    log_volume: float  # by which `field` stretches

    @classmethod
    def none(cls, size: int) -> "NullSpace":
        nothing = Projection(sparse.csr_array((size, 0)), sparse.csr_array((0, size)))
        return cls(sparse.eye_array(size, format="csr"), nothing, nothing, 0.0)

    @classmethod
    def of(cls, vectors: sparse.sparray, pins: np.ndarray) -> "NullSpace":
        """From orthonormal columns, and a pin for each. They are few, or do not overlap."""
        vectors, identity = sparse.csr_array(vectors), sparse.eye_array(vectors.shape[0]).tocsr()
        corner = vectors[pins]
        if corner.nnz == np.count_nonzero(diagonal := corner.diagonal()):
            inverse, log_volume = sparse.diags_array(1 / diagonal), np.log(np.abs(diagonal)).sum()
        else:
            inverse = sparse.csr_array(np.linalg.inv(corner.toarray()))
            log_volume = np.linalg.slogdet(corner.toarray())[1]
        free = np.setdiff1d(np.arange(vectors.shape[0]), pins)
        oblique = Projection(vectors @ inverse, identity[pins])
        return cls(identity[free].T.tocsr(), Projection(vectors, vectors.T), oblique, log_volume)

    @property
    def n_free(self) -> int:
        return self.embedding.shape[1]

    @property
    def is_trivial(self) -> bool:
        return self.n_free == self.embedding.shape[0]

    def n_entries_of_kron(self, other: "NullSpace") -> int:
        n, m = (int(space.embedding.shape[0]) for space in (self, other))
        pairs = zip(*((*x.orthogonal, *x.oblique) for x in (self, other)), strict=True)
        counts = [(int(a.nnz), int(b.nnz)) for a, b in pairs]
        return n * m + sum(a * m + n * b + a * b for a, b in counts)

    def kron(self, other: "NullSpace") -> "NullSpace":
        return NullSpace(
            sparse.kron(self.embedding, other.embedding, format="csr"),
            self.orthogonal.kron(other.orthogonal),
            self.oblique.kron(other.oblique),
            self.log_volume * other.n_free + other.log_volume * self.n_free,
        )

    def reordered(self, order: np.ndarray) -> tuple["NullSpace", np.ndarray]:
        """With the nodes taken in `order`; and the order which that gives the free ones."""
        embedding = self.embedding[order]
        free = embedding.nonzero()[1]
        orthogonal, oblique = (
            Projection(left[order], right[:, order])
            for left, right in (self.orthogonal, self.oblique)
        )
        return NullSpace(embedding[:, free], orthogonal, oblique, self.log_volume), free

    def field(self, free: TensorVariable) -> TensorVariable:
        """From the values at the free nodes of a pinned field, along the last axis."""
        if self.is_trivial:
            return free
        left, right = self.orthogonal
        return times(self.embedding, free) - Projection(left, right @ self.embedding).removed(free)

    def free(self, field: TensorVariable) -> TensorVariable:
        if self.is_trivial:
            return field
        return times(self.embedding.T, field - self.oblique.removed(field))

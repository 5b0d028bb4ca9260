"""The precision K C⁻¹ K of the Whittle–Matérn field, through K alone, which is far sparser."""

import numpy as np
from scipy import sparse

from pymc_pcn.markov.pencil import Pencil
from pymc_pcn.numerics.sparse_factor import Factor
from pymc_pcn.tapes.algebra import Dense
from pymc_pcn.tapes.roots import Root
from pymc_pcn.tapes.vector import Vector


class WhittlePencil(Pencil):
    """K = κ² C + G, for a diagonal C. The weights must be (κ⁴, κ², 1)."""

    def __init__(self, masses: np.ndarray, stiffness: sparse.sparray) -> None:
        mass = sparse.diags_array(masses)
        squared = stiffness @ sparse.diags_array(1 / masses) @ stiffness
        super().__init__([mass, 2 * stiffness, (squared + squared.T) / 2])
        self.masses, self.operator = masses, Pencil([mass, stiffness])

    def __reduce__(self) -> tuple:
        return WhittlePencil, (self.masses, self.operator.matrices[1])

    def reordered(self, order: np.ndarray) -> "WhittlePencil":
        return WhittlePencil(self.masses[order], self.operator.matrices[1][order][:, order])

    def require_memory(self) -> None:
        self.operator.require_memory()

    def _square_root(self, weights: np.ndarray) -> Factor:
        return _Root(self, weights[1], self.operator.factor(weights[1:]))

    def bare_root(self, weights: Vector) -> Root:
        return _TapedRoot(self.operator.root(weights[1:], (), (self.size,)), self.masses)

    def traces(self, weights: np.ndarray) -> np.ndarray:
        return np.array([0, 2 * self.operator.variances(weights[1:]) @ self.masses, 0])


class _Root(Factor):
    """R = C^(-1/2) K."""

    def __init__(self, pencil: WhittlePencil, kappa_squared: float, factor: Factor) -> None:
        self.factor, self.entries, self.pivots = factor, factor.entries, factor.pivots
        self.stiffness, self.shift = pencil.operator.matrices[1], kappa_squared * pencil.masses
        self.roots = np.sqrt(pencil.masses)
        self.log_determinant = 2 * factor.log_determinant - np.log(self.roots).sum()

    def run(self, x: np.ndarray, is_solve: bool, is_transposed: bool) -> np.ndarray:
        rows, scale = x.reshape(-1, self.roots.size), self.roots if is_solve else 1 / self.roots
        if is_solve != is_transposed:
            rows = rows * scale
        if is_solve:
            rows = self.factor.solve(self.factor.solve_transposed(rows))
        else:
            rows = (self.stiffness @ rows.T).T + self.shift * rows
        return (rows * scale if is_solve == is_transposed else rows).reshape(x.shape)


class _TapedRoot(Root):
    """The same on a tape, from the root of K."""

    def __init__(self, inner: Root, masses: np.ndarray) -> None:
        self._inner, self._roots = inner, np.sqrt(masses)
        self.log_determinant = inner.log_determinant * 2 - np.log(self._roots).sum()

    def solve(self, x: Vector, is_transposed: bool = False) -> Vector:
        roots = np.resize(self._roots, x.size)
        x = self._inner.solve(self._inner.solve(x if is_transposed else x * roots, True))
        return x * roots if is_transposed else x

    def times(self, x: Vector) -> Vector:
        rows = Dense(x, (x.size // self._roots.size, self._roots.size)) @ self._inner.precision
        return rows.by_rows() / np.resize(self._roots, x.size)

"""The coordinates z in which a reference is standard normal, and in which kernels move."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.references.geometry import Geometry, PotentialFn

# Where a kernel's gradient acts: nowhere, on the directions that the reference adapts, or on all.
Scope = Literal["active", "all"] | None
Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass(eq=False)
class Position:
    """Coefficients, their field, Φ there, and what came with it: ∇Φ if used, and solver outputs."""

    coeffs: np.ndarray
    field: np.ndarray
    potential: float
    byproducts: np.ndarray

    def outputs(self, count: int) -> np.ndarray:
        """Of the solvers, which have so many."""
        return self.byproducts[self.byproducts.size - count :]


class Coordinates:
    """For any reference: the kernel takes z itself for the field, and Ψ for the potential."""

    def __init__(self, reference: Any, field_map: FieldMap, scope: Scope) -> None:
        self.reference, self.field_map = reference, field_map
        self.n_kicked = field_map.n_modes if scope else 0
        self.sds = reference.narrowing  # of the directions that a defensive move may widen
        self._squares = self.sds**2 if self.sds.size else 1.0

    def geometry(self, params: np.ndarray, spectrum: np.ndarray) -> Geometry:
        zeros, same = np.zeros(self.field_map.n_modes), np.empty((0, 0))
        return Geometry(
            zeros, zeros, self.sds**2 - 1, same, np.ones(self.n_kicked), spectrum, params
        )

    def potential(self, phi: PotentialFn) -> PotentialFn:
        def psi(z: np.ndarray, params: np.ndarray, out: np.ndarray) -> float:
            coeffs, field = self._point(z)
            byproducts = out[self.n_kicked + z.size + field.size + 1 :]
            position = Position(coeffs, field, phi(field, params, byproducts), byproducts)
            value, out[:] = self._residual(z, position)
            return value

        return psi

    def _point(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coeffs = self.reference.colour(z)
        return coeffs, self.field_map(coeffs)

    def _gradient(self, coeffs: np.ndarray, in_field: np.ndarray) -> np.ndarray:
        """Of Φ + |ξ|²/2, in z."""
        return self.reference.pull_back(coeffs + self.field_map.adjoint(in_field))

    def _residual(self, z: np.ndarray, at: Position) -> tuple[float, np.ndarray]:
        """Ψ, and its byproducts: ∇Ψ if used, followed by the whole position."""
        # The kernel adds the excess, from which it also learns how far it may widen each z.
        force, scaled = z[:0], z * self._squares
        if self.n_kicked:
            force = self._gradient(at.coeffs, at.byproducts[: at.field.size]) - scaled
        value = at.potential + (at.coeffs @ at.coeffs - scaled @ z) / 2
        return value, np.concatenate([force, at.coeffs, at.field, [at.potential], at.byproducts])

    def enter(self, position: Position) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """The kernel's view of a position: lifted vector, field, potential and byproducts."""
        z = self.reference.whiten(position.coeffs)
        return np.concatenate([z, z]), z, *self._residual(z, position)

    def lift(self, noise: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Lifted vectors for rows of white noise, each widened by its width."""
        noise = noise.copy()
        self._widen(noise, widths)
        return np.concatenate([noise, noise], axis=1)

    def _widen(self, rows: np.ndarray, widths: np.ndarray) -> None:
        """Multiply their leading entries by the 1 / sqrt(w) of `moves/kernels/widened.py`."""
        if (wide := np.flatnonzero(widths > 1)).size:
            weights = np.clip(self.sds**2, widths[wide, None] ** -2.0, 1)
            rows[wide, : self.sds.size] /= np.sqrt(weights)

    def leave(self, lifted: np.ndarray, potentials: np.ndarray, byproducts: np.ndarray) -> Arrays:
        """The inverse of `enter`, for rows: coefficients, fields, Φ and its byproducts."""
        rows, n = byproducts[:, self.n_kicked :], self.field_map.n_modes
        end = n + self.field_map.size
        return rows[:, :n], rows[:, n:end], rows[:, end], rows[:, end + 1 :]

"""Fast coordinates for a reference of eigenpairs: a transition needs no product with the basis.

For a reference with directions W and variances d, z is (a, y) and

    ξ = m + Wᵀ (sqrt(d) a) + (I - WᵀW) y.

The part of y along W has no effect on anything. If W spans the space, there is no y.
"""

from typing import Any

import numpy as np

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.references.coordinates import Arrays, Coordinates, Position, Scope
from pymc_pcn.references.geometry import Geometry, MatrixFree, PotentialFn


def project(directions: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    return rows if directions is None else rows @ directions.T


def embed(directions: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    return rows if directions is None else rows @ directions


class Lifting(Coordinates):
    def __init__(self, reference: Any, field_map: FieldMap, scope: Scope) -> None:
        self.reference, self.field_map = reference, field_map
        self.directions = reference.directions
        self.rank = reference.variances.size
        self.n_tail = 0 if self.rank == field_map.n_modes else field_map.n_modes
        self.size = self.rank + self.n_tail
        # If nothing kicks `a`, y can stay equal to ξ - m, and a draw needs no conversion.
        self._y_is_shift = scope is None and self.n_tail > 0
        self.sds = np.sqrt(reference.variances)
        self.centre = field_map(reference.mean)
        self.slope = self._split(reference.mean)
        self.slope[: self.rank] *= self.sds
        n_kicked = {None: 0, "active": self.rank, "all": self.size}[scope]
        self.scales = np.concatenate([self.sds, np.ones(self.n_tail)])[:n_kicked]
        self._kicked = None if scope == "all" and not field_map.is_dense else self._images()

    def _split(self, rows: np.ndarray) -> np.ndarray:
        """Coordinates along the directions, followed by what is at right angles to them."""
        along = project(self.directions, rows)
        if not self.n_tail:
            return along.copy()
        return np.concatenate([along, rows - embed(self.directions, along)], axis=-1)

    def _join(self, along: np.ndarray, tail: np.ndarray) -> np.ndarray:
        if not self.n_tail:
            return embed(self.directions, along)
        return tail + embed(self.directions, along - project(self.directions, tail))

    def _images(self) -> np.ndarray:
        if not self.scales.size:
            return np.empty((0, self.field_map.size))
        if self.scales.size == self.rank:
            return self.field_map.images(self.directions)
        return np.ascontiguousarray(self._split(self.field_map.images().T).T)

    def _pull(self, field: np.ndarray) -> np.ndarray:
        return self._split(self.field_map.adjoint(field))

    def _push(self, z: np.ndarray) -> np.ndarray:
        # A force has no part of y along the directions, so that needs no projecting out.
        shift = embed(self.directions, z[: self.rank])
        return self.field_map.apply(shift + z[self.rank :] if self.n_tail else shift)

    def geometry(self, params: np.ndarray, spectrum: np.ndarray) -> Geometry:
        images = MatrixFree(self._pull, self._push) if self._kicked is None else self._kicked
        excess = self.reference.variances - 1
        if not excess.any():
            excess = excess[:0]
        return Geometry(self.centre, self.slope, excess, images, self.scales, spectrum, params)

    def potential(self, phi: PotentialFn) -> PotentialFn:
        return phi

    def enter(self, position: Position) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        shift = position.coeffs - self.reference.mean
        along = project(self.directions, shift) / self.sds
        lifted = np.concatenate([along, shift[: self.n_tail], position.field - self.centre])
        return lifted, position.field, position.potential, position.byproducts

    def lift(self, noise: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Lifted vectors for rows of white noise: one matrix product serves many transitions."""
        lifted = np.empty((len(noise), self.size + self.field_map.size))
        # Projecting the noise, where a fresh draw of `a` would do, makes the chain independent
        # of the signs that an eigensolver gave to the directions.
        white, along = project(self.directions, noise), lifted[:, : self.rank]
        along[:] = white
        self._widen(along, widths)
        if self.n_tail:
            shift = embed(self.directions, along * self.sds - white)
            shift += noise
            lifted[:, self.rank : self.size] = shift if self._y_is_shift else noise
        else:
            shift = embed(self.directions, along * self.sds)
        lifted[:, self.size :] = self.field_map.apply(shift)
        return lifted

    def leave(self, lifted: np.ndarray, potentials: np.ndarray, byproducts: np.ndarray) -> Arrays:
        along, tail = lifted[..., : self.rank], lifted[..., self.rank : self.size]
        shift = tail if self._y_is_shift else self._join(along * self.sds, tail)
        fields = self.centre + lifted[:, self.size :]
        return self.reference.mean + shift, fields, potentials, byproducts


class DenseLifting(Lifting):
    """For a reference that no longer changes: the products of `lift` are multiplied out once."""

    def __init__(self, reference: Any, field_map: FieldMap, scope: Scope) -> None:
        super().__init__(reference, field_map, scope)
        self._y_is_shift, n_modes = False, field_map.n_modes
        lifted = super().lift(np.eye(n_modes), np.ones(n_modes))
        self._along, self._field = lifted[:, : self.rank].copy(), lifted[:, self.size :].copy()
        self._buffer = lifted[:0].copy()

    def lift(self, noise: np.ndarray, widths: np.ndarray) -> np.ndarray:
        # Fresh memory costs page faults, so the next call overwrites this one's result.
        if len(self._buffer) < len(noise):
            self._buffer = np.empty((len(noise), self._buffer.shape[1]))
        lifted = self._buffer[: len(noise)]
        np.matmul(noise, self._along, out=lifted[:, : self.rank])
        lifted[:, self.rank : self.size] = noise[:, : self.n_tail]
        np.matmul(noise, self._field, out=lifted[:, self.size :])
        if (wide := np.flatnonzero(widths > 1)).size:
            extra = -lifted[wide, : self.rank]
            self._widen(lifted, widths)
            extra += lifted[wide, : self.rank]
            lifted[wide, self.size :] += (extra * self.sds) @ self.field_map.images(self.directions)
        return lifted

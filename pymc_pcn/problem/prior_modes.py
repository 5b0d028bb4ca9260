"""The prior's modes: the coordinates in which diagonal adaptation works."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.numerics.vectors import orthonormal
from pymc_pcn.references.eigen import Reference
from pymc_pcn.references.lifting import embed, project

MAX_ROTATED = 4096  # a rotation takes the square of this in memory


@dataclass(eq=False)
class PriorModes:
    """``rotation`` has a row for each mode, or is None if the coefficients are the modes."""

    variances: np.ndarray
    rotation: np.ndarray | None

    def __post_init__(self) -> None:
        self.order = np.argsort(-self.variances, kind="stable")
        self.spectrum = self.variances / max(self.variances.max(), 1e-300)

    @classmethod
    def of(cls, field_map: FieldMap, unaligned: Sequence[slice]) -> "PriorModes":
        """Rotate each `unaligned` span, a Cholesky factor's for instance, into its eigenbasis."""
        variances, rotation = field_map.mode_variances(), None
        for span in unaligned if field_map.is_dense and field_map.n_modes <= MAX_ROTATED else ():
            images = field_map.images()[span]
            gram = images @ images.T
            if np.abs(gram - np.diag(variances[span])).max() <= 1e-8 * gram.max():
                continue
            values, vectors = np.linalg.eigh(gram)
            rotation = np.eye(field_map.n_modes) if rotation is None else rotation
            rotation[span, span] = vectors[:, ::-1].T
            variances[span] = np.maximum(values[::-1], 0)
        return cls(variances, rotation)

    def coordinates(self, coeffs: np.ndarray, which: np.ndarray) -> np.ndarray:
        if self.rotation is None:
            return coeffs[..., which]
        return coeffs @ self.rotation[which].T

    def marginals(self, reference: Reference) -> tuple[np.ndarray, np.ndarray]:
        """The reference's mean and variance in each mode."""
        if self.rotation is None:
            return reference.mean.copy(), reference.marginal_variances.copy()
        overlap = project(reference.directions, self.rotation)
        return self.rotation @ reference.mean, 1 + overlap**2 @ (reference.variances - 1)

    def reference(self, which: np.ndarray, mean: np.ndarray, variances: np.ndarray) -> Reference:
        """The reference with these moments in modes `which`, and the prior's in the rest."""
        full_mean, full_variances = np.zeros(self.order.size), np.ones(self.order.size)
        full_mean[which], full_variances[which] = mean, variances
        return Reference(embed(self.rotation, full_mean), full_variances, self.rotation)

    def vectors(self, which: np.ndarray) -> np.ndarray:
        """The coefficients of modes `which`, a row each."""
        if self.rotation is not None:
            return self.rotation[which]
        rows = np.zeros((which.size, self.order.size))
        rows[np.arange(which.size), which] = 1
        return rows

    def leading_fields(self, field_map: FieldMap, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal fields that carry most prior variance, and the prior's sd along each.

        The leading modes themselves would not do: those of a DNA basis nearly repeat each other.
        """
        fields = field_map.apply(self.vectors(self.order[: min(count, field_map.size)]))
        for _ in range(2):
            fields = field_map.apply(field_map.adjoint(orthonormal(fields)))
        fields = orthonormal(fields)
        pulled = field_map.adjoint(fields)
        values, vectors = np.linalg.eigh(pulled @ pulled.T)
        keep = np.flatnonzero(values > 1e-12 * values[-1])[::-1]
        return vectors[:, keep].T @ fields, np.sqrt(values[keep])

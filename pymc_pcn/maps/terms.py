"""One summand of a field map."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_pcn.maps.stages import Scale, Stage, adjoint_all, apply_all


class Term(NamedTuple):
    """``field[outputs] += stages(scale * coeffs[inputs])``."""

    inputs: slice
    scale: np.ndarray | float = 1.0
    stages: tuple[Stage, ...] = ()
    outputs: slice = slice(None)

    @property
    def size(self) -> int:
        return self.inputs.stop - self.inputs.start

    @property
    def unscaled(self) -> tuple:
        """All that decides its products but `scale`, as a key for caches of them."""
        return self.size, self.stages, self.outputs

    def then(self, stage: Stage) -> Term:
        # Scalings move to the front where they can, so that a hyperparameter which only
        # rescales modes leaves the costly stages, and what is cached about them, as they are.
        if isinstance(stage, Scale) and (stage.factors.size == 1 or not self.stages):
            return Term(self.inputs, self.scale * stage.factors, self.stages)
        return Term(self.inputs, self.scale, stage.after(self.stages))

    def forward(self, rows: np.ndarray) -> np.ndarray:
        return apply_all(self.stages, rows)

    def backward(self, rows: np.ndarray) -> np.ndarray:
        return adjoint_all(self.stages, rows)

"""Keeping the solves that a chain makes in tuning, to fit a model of the solvers to them."""

from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.problem.posterior import Solved
from pymc_pcn.surrogates.linearisation import Linearisation, in_noise_units
from pymc_pcn.tuning.learner import Window
from pymc_pcn.tuning.rows import Rows

MEMORY_CAP = 2**28  # bytes


def tame(solves: list[Solved] | None, window: Window, wild: float) -> list[Solved]:
    """A proposal whose Φ is `wild` above the chain's says little of where the chain lives."""
    limit = window.position.potential + wild
    return [solve for solve in solves or () if solve[2] < limit and np.isfinite(solve[1]).all()]


@dataclass(eq=False)
class Solves:
    """As coordinates and outputs."""

    inputs: Rows = field(default_factory=Rows)
    outputs: Rows = field(default_factory=Rows)

    def __len__(self) -> int:
        return len(self.inputs)

    def add(self, linear: Linearisation, solves: list[Solved], at_most: int) -> None:
        if not solves:
            return
        fields, outputs, _ = map(np.array, zip(*solves, strict=True))
        self.inputs.append(linear.coordinates(fields))
        self.outputs.append(outputs)
        at_most = min(at_most, MEMORY_CAP // (8 * (outputs.shape[1] + len(linear.slopes))))
        if (count := len(self)) > at_most:
            # Thinning forgets gradually, and so keeps something of a tail that is seldom visited.
            kept = np.delete(np.arange(count), slice(0, count * 3 // 4, 12))
            self.inputs, self.outputs = (Rows([table[kept]]) for table in self.arrays())

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.inputs.array(), self.outputs.array()


def typical_error(errors: np.ndarray, window: Window, quantile: float = 0.5) -> float:
    """Of a prediction of the outputs, in units of the noise. A constant error does no harm."""
    errors = errors[np.isfinite(errors).all(axis=1)]
    if len(errors) < 8:
        return np.nan
    at, n_outputs = window.position, errors.shape[1]
    some = (errors - np.median(errors, axis=0))[:: 1 + len(errors) // 32]
    sizes = in_noise_units(some, window.posterior, at.field, at.outputs(n_outputs))
    return float(np.quantile(sizes, quantile))

"""A force for Langevin steps on the true solver, which takes only its slopes from the emulator.

In a tail that the emulator has not learnt, its outputs are far off, and paths on it are rejected.
Here the residuals are the true ones. The force is a function of the field, so the step is exact.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_pcn.problem.likelihood import Likelihood
from pymc_pcn.problem.posterior import Context, Posterior
from pymc_pcn.references.coordinates import Position
from pymc_pcn.surrogates.emulator import Emulator


def guided(
    posterior: Posterior, context: Context, emulator: Emulator, here: Position
) -> tuple[Posterior, Position]:
    """The same posterior and position with that force. Solves are counted by `posterior`."""
    true = posterior.likelihood
    partials: Any = true.partials

    def gradient(field: np.ndarray, params: np.ndarray, outputs: np.ndarray) -> tuple:
        potential, in_field, in_outputs = partials(field, params, outputs)
        return potential, in_field + emulator.forward(field)[1](in_outputs)

    likelihood = Likelihood(true.value, gradient, n_outputs=true.n_outputs)
    likelihood.solve = posterior.solve
    guide = Posterior(likelihood, context, with_gradient=True)
    guide.solves = posterior.solves
    with_room = replace(here, byproducts=np.r_[np.zeros(here.field.size), here.byproducts])
    return guide, guide.relocate(with_room, context, needs_solve=False)

"""Transitions of the coefficients by the step's kernel, with the hyperparameters fixed."""

import numpy as np

from pymc_pcn.moves.interface import FieldReport, Parameters, State
from pymc_pcn.moves.kernels.loop import run

STAGE = "field"


def applies(parameters: Parameters) -> bool:
    return parameters.screen is None and parameters.routines is None


def move(
    state: State, parameters: Parameters, rng: np.random.Generator
) -> tuple[State, FieldReport]:
    posterior, kernel, length = parameters.posterior, parameters.kernel, parameters.length
    coordinates = parameters.coordinates(state.context, parameters.scope)
    spectrum = posterior.modes.spectrum if kernel.uses_spectrum else np.empty(0)
    geometry = coordinates.geometry(state.context.params, spectrum)
    sds = coordinates.sds if parameters.is_defensive else None
    steps = parameters.stride.draw(parameters.n_draws * length, sds, kernel.uses_path, rng)
    draws = run(
        kernel, coordinates, geometry, posterior.potential_fn, state.position, steps, length, rng
    )
    draws.n_evals *= posterior.evals_per_call
    return state._replace(position=draws.last()), FieldReport.of(draws, state.context)

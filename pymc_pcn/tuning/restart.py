"""A jump to where tuning has found the posterior. It is no Markov move, so only tuning makes it."""

import numpy as np

from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.coordinates import Position
from pymc_pcn.references.measure import ReferenceMeasure


def position_near(
    mode: np.ndarray, reference: ReferenceMeasure, posterior: Posterior, rng: np.random.Generator
) -> Position | None:
    """A draw from the reference or, if that is far worse than it should be, the mode itself."""
    # The search for a sharp mode may have stopped short of the reference's mean.
    centres = [posterior.locate(at, posterior.context) for at in (mode, reference.mean)]
    centre = min(
        centres,
        key=lambda at: np.nan_to_num(at.potential + at.coeffs @ at.coeffs / 2, nan=np.inf),
    )
    mode, noise = centre.coeffs, rng.standard_normal(mode.size)
    draw = posterior.locate(mode + reference.colour(noise) - reference.mean, posterior.context)
    # Ψ at the draw less Ψ at the mode, which is zero if the reference is the posterior.
    squares = draw.coeffs @ draw.coeffs - mode @ mode - noise @ noise
    if -np.inf < draw.potential - centre.potential + squares / 2 < 50:
        return draw
    return centre if np.isfinite(centre.potential) else None

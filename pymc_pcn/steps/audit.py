"""A step checks its own joint density against the model's, and reads the graph again if need be."""

import logging
from typing import NamedTuple

import numpy as np

from pymc_pcn.kernels.frame import Position
from pymc_pcn.model.cut import Reading
from pymc_pcn.model.target import Context
from pymc_pcn.steps.posterior import Posterior

_log = logging.getLogger("pymc.pcn")

AUDITED_DRAWS = (25, 100, 400)  # of tuning, besides a chain's first
NEGLIGIBLE_DROP = 100  # in log-density, beyond one for each mode: the chain would never go there


class Misread(Exception):
    """The step's density is not the model's."""


class Visit(NamedTuple):
    """A state or a proposal. Without a `position`, the block is as in `values`."""

    values: dict[str, np.ndarray]
    context: Context | None
    position: Position | None

    @property
    def has_failed(self) -> bool:
        if self.context is None or self.position is None:
            return True
        return not np.isfinite(self.context.log_prior - self.position.potential)


def is_due(before: int, after: int) -> bool:
    return any(before < draw <= after for draw in AUDITED_DRAWS)


def log_density(posterior: Posterior, visit: Visit) -> float:
    values, context, position = visit
    if context is None or position is None or visit.has_failed:
        return -np.inf
    prior = posterior.target.log_whitening(position.coeffs, values, context)
    return prior + context.log_prior - position.potential


def audit(posterior: Posterior, visit: Visit, current: Visit | None = None) -> None:
    """Raise `Misread` if the densities differ at `visit`, unless it is far below `current`."""
    target, (values, context, position) = posterior.target, visit
    point, solves, floor = {**posterior.first_point, **values}, [], -np.inf
    with np.errstate(all="ignore"):
        if context is not None and position is not None:
            solves = posterior.functions.solves(position.field, context.params, position.memo)
            solves += target.solves(context)
            if any(np.isnan(output).any() for solve in solves for output in solve[2]):
                return  # a solver's NaN is a rejection, whether or not the likelihood reads it
            if np.isfinite(position.coeffs).all():
                block = target.colour(position.coeffs[None], values, context)
                point |= {name: rows[0, ...] for name, rows in block.items()}
        if current is not None:
            floor = log_density(posterior, current) - NEGLIGIBLE_DROP - target.n_modes
        cause = target.density.disagreement(point, log_density(posterior, visit), solves, floor)
    posterior.n_evals += target.density.n_solves
    target.density.n_solves = 0
    if cause is not None:
        raise Misread(cause)


def next_reading(reading: Reading, cause: Misread, is_tuning: bool) -> Reading:
    if reading == Reading.LITERAL:
        raise ValueError(
            f"This step cannot sample the model exactly: {cause}. Check that a black box gives "
            "the same result for the same arguments and that no covariance is nearly singular; "
            "otherwise use PyMC's own steps."
        ) from None
    is_last = reading + 1 == Reading.LITERAL
    message = "At one point %s. The chain tunes again, with a %s reading of the model."
    message += "" if is_tuning else " Its draws so far may be biased: raise `tune`."
    level = logging.INFO if is_tuning and not is_last else logging.WARNING
    _log.log(level, message, cause, "literal and much slower" if is_last else "more cautious")
    return Reading(reading + 1)

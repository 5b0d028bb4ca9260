"""A step checks its own joint density against the model's, and reads the graph again if need be."""

import logging
from typing import Any

import numpy as np

from pymc_pcn.engine.chain import Chain
from pymc_pcn.moves.interface import Visit
from pymc_pcn.reading.affine.cut import Reading
from pymc_pcn.reading.flat import require_no_drift
from pymc_pcn.reading.reader import ModelReader
from pymc_pcn.symbolic.evaluator import Point

_log = logging.getLogger("pymc.pcn")

AUDITED_DRAWS = (25, 100, 400)  # of tuning, besides the first with each set of data
NEGLIGIBLE_DROP = 100  # in log-density, beyond one for each mode: the chain would never go there


class Misread(Exception):
    """The step's density is not the model's."""


class Auditor:
    def __init__(self, reader: ModelReader) -> None:
        self.reader, self.target = reader, reader.target
        self.is_due, self.n_failures = True, 0
        self._failed_at: Point | None = None  # the latest such proposal that was checked

    def fault(self) -> str | None:
        """Why proposals fail, if that is known."""
        if (cause := self.reader.functions.last_failure) or self._failed_at is None:
            return cause
        with np.errstate(all="ignore"):
            return self.target.density.fault(self._failed_at)

    def review(self, values: Point, chain: Chain, before: int, after: int) -> int:
        """Look at what took `chain` from one count of tuning draws to another. Returns solves."""
        here, self.target.density.n_solves = chain.here(), 0
        if after > AUDITED_DRAWS[0] and self.target.flat.size:  # by when a far start is forgotten
            require_no_drift(self.target, _coeffs(here))
        if self.is_due or any(before < draw <= after for draw in AUDITED_DRAWS):
            self.is_due = False
            self.check(values, here)
            for visit in chain.visits[-1:]:
                self.check(values, visit, here)
        if failed := [visit for visit in chain.visits if visit.log_density == -np.inf]:
            self.n_failures += 1
            if self.n_failures <= 16 or self.n_failures.bit_count() <= 2:
                self.check(values, failed[-1], here)
        return self.target.density.n_solves

    def log_density(self, visit: Any) -> float:
        """The step's own joint density of the model's variables."""
        if visit.log_density == -np.inf:
            return -np.inf
        return visit.log_density + self.target.log_whitening(_coeffs(visit), visit.context)

    def check(self, values: Point, visit: Any, current: Visit | None = None) -> None:
        """Raise `Misread` if the densities differ at `visit`, unless it is far below `current`."""
        target, (hyper, context, at), solves, floor = self.target, visit, [], -np.inf
        with np.errstate(all="ignore"):
            moved = context.values if context else target.hyper_space.put(values, hyper)
            point = {**self.reader.point, **values, **{n: moved[n] for n in target.hyper_names}}
            if at is not None:
                solves = self.reader.solves(at, context)
                if any(
                    np.isnan(x).any()
                    for *_, y in solves
                    for x in (y if isinstance(y, list) else [y])
                ):
                    return  # a solver's NaN is a rejection, whether or not the likelihood reads it
                if np.isfinite(at.coeffs).all():
                    point |= target.values_of(_coeffs(visit), context)
            if current is not None:
                floor = self.log_density(current) - NEGLIGIBLE_DROP - target.n_modes
            cause = target.density.disagreement(point, self.log_density(visit), solves, floor)
        if cause is not None:
            raise Misread(cause)
        if visit.log_density == -np.inf:
            self._failed_at = point


def _coeffs(visit: Any) -> np.ndarray:
    return visit.context.compression.expand(visit.position.coeffs)


def next_reading(reading: Reading, cause: Misread, has_drawn: bool) -> Reading:
    if reading == Reading.LITERAL:
        raise ValueError(
            f"This step cannot sample the model exactly: {cause}. Check that a black box gives "
            "the same result for the same arguments and that no covariance is nearly singular; "
            "otherwise use PyMC's own steps."
        ) from None
    is_last = reading + 1 == Reading.LITERAL
    message = "At one point %s. The chain tunes again, with a %s reading of the model."
    message += " Its draws so far may be biased: see pymc_pcn.health." * has_drawn
    level = logging.WARNING if has_drawn or is_last else logging.INFO
    _log.log(level, message, cause, "literal and much slower" if is_last else "more cautious")
    return Reading(reading + 1)

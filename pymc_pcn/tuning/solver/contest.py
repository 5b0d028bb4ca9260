"""A solver's reference against the prior, by how far each moves the field for a solve.

A map with jumps, such as a level set, has no slopes to speak of. A reference fitted to them is
narrow where the posterior is not, and then the prior does better.
"""

import logging
from dataclasses import dataclass, field

import numpy as np

from pymc_pcn.moves.kernels.loop import Draws
from pymc_pcn.tuning.mixing import probes
from pymc_pcn.tuning.step_size import StepSize

_log = logging.getLogger("pymc.pcn")

TURN = 5  # the one that is behind makes one draw in so many
WARM_UP = 40  # transitions, in which it finds its step size
ENOUGH = 80  # solves, to judge it by
# A reference must jump this many times farther, in square, since jumps do not show its stalls.
MARGIN = 2.0
ROUT = 6.0  # and by this much more, it has won for good


@dataclass(eq=False)
class Record:
    jumps: np.ndarray | float = 0.0
    n_solves: float = 0.0

    def log_rate(self) -> float:
        return float(np.mean(np.log(self.jumps / self.n_solves + 1e-300)))


@dataclass(eq=False)
class Contest:
    step_size: StepSize  # of the one that is behind
    prior: Record = field(default_factory=Record)
    fitted: Record = field(default_factory=Record)
    is_over: bool = False

    def is_rivals_turn(self, n_draws: int) -> bool:
        return not self.is_over and n_draws % TURN == 0

    def observe(self, start: np.ndarray, draws: Draws, used_prior: bool) -> None:
        if self.step_size.count > WARM_UP:
            record, which = self.prior if used_prior else self.fitted, probes(start.size)
            record.jumps = record.jumps + (draws.fields[-1, which] - start[which]) ** 2
            record.n_solves += int(draws.n_evals.sum())

    def favours_prior(self, uses_prior: bool) -> bool:
        """Decide, if there is enough to go by. The reference changes, so the past fades."""
        if self.is_over or min(self.prior.n_solves, self.fitted.n_solves) < ENOUGH:
            return uses_prior
        lead = np.exp(self.fitted.log_rate() - self.prior.log_rate()) / MARGIN
        for record in (self.prior, self.fitted):
            record.jumps, record.n_solves = record.jumps / 2, record.n_solves / 2
        self.is_over = bool(lead > ROUT)
        if lead < 1 and not uses_prior:
            _log.info("The learnt reference mixes no better than the prior, which takes its place.")
        return bool(lead < 1)

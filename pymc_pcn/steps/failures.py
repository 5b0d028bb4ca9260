"""One warning about evaluations that fail after tuning, in whichever process they do."""

import os
import uuid
import warnings
from collections.abc import Callable
from typing import Any

NEGLIGIBLE_FAILURES = 1e-3  # as a share of evaluations
GRACE = 4  # failures that may come early by chance, at a rate that is negligible

_issued: set[str] = set()


class Alarm(dict):
    """A draw's stats, which warn where they are made and wherever they are unpickled.

    Stats are all that PyMC's workers send back, so this is how a warning reaches the caller.
    """

    def __init__(self, stats: dict[str, Any], key: str, message: str, is_home: bool) -> None:
        super().__init__(stats)
        self.key, self.message = key, message
        if is_home and key not in _issued:
            _issued.add(key)
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def __reduce__(self) -> tuple:
        return Alarm, (dict(self), self.key, self.message, True)


class FailureWatch:
    """Counts a step's evaluations over all the chains that it runs in one process."""

    def __init__(self) -> None:
        self.key, self.home = uuid.uuid4().hex, os.getpid()
        self.n_evals = self.n_failed = 0

    def see(self, stats: dict[str, Any], cause: Callable[[], str | None]) -> dict[str, Any]:
        self.n_evals += stats["n_evals"]
        self.n_failed += stats["n_failed"]
        if not stats["n_failed"] or self.n_failed <= NEGLIGIBLE_FAILURES * self.n_evals + GRACE:
            return stats
        message = (
            f"{self.n_failed} of the first {max(self.n_evals, self.n_failed):,} evaluations after "
            f"tuning failed: {cause() or 'the log-density was not finite'}. Such proposals are "
            "rejected, which cuts off that part of the posterior. Unless it is a constraint that "
            "you intend, make the model or the solver more robust, or narrow the prior. The "
            "sample stat `n_failed` counts them."
        )
        self.n_evals = self.n_failed = 0
        return Alarm(stats, self.key, message, os.getpid() == self.home)

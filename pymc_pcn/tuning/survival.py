"""Any output of tuning gives an exact chain, so none of its numerical failures ends a run."""

import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger("pymc.pcn")

MODEL = "pymc_pcn.reading."  # every call of the model, and so of a user's code, passes through here


@contextmanager
def survived(task: str) -> Iterator[None]:
    """Give up `task` if its own arithmetic fails. An error of the model is the user's to see."""
    try:
        yield
    except (ValueError, ArithmeticError) as error:  # LinAlgError is a ValueError
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        if any(frame.f_globals.get("__name__", "").startswith(MODEL) for frame in frames):
            raise
        _log.info("Tuning goes on without %s, which failed: %r", task, error)

"""The step for finite differences of a solver, between its curvature and its own noise.

The slopes over a ladder of steps agree better as the steps fall, until rounding or a tolerance
spoils them (compare Moré and Wild, 2012). Only the descent from the top counts, since an adaptive
solver is smooth again far below its tolerance, with slopes that are those of its errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LADDER = 0.25 ** np.arange(8)  # in draws from the prior
SATURATED = 0.25  # slopes that differ by more have not begun to converge


class Reading(NamedTuple):
    step: float
    slope: np.ndarray
    error: float  # of the slope, relative to it
    noise: np.ndarray  # rows of errors in the outputs, from the steps below


@np.errstate(invalid="ignore")
def read_ladder(rises: np.ndarray, size: Callable[[np.ndarray], np.ndarray]) -> Reading:
    """`rises` has a row of changes in the outputs for each step of the ladder; NaN if it failed.

    `size` measures such rows as the data would see them.
    """
    slopes = rises / LADDER[:, None]
    gaps, sizes = np.diff(slopes, axis=0), size(slopes)
    errors = np.nan_to_num(size(gaps) / np.maximum(sizes[:-1], sizes[1:]), nan=1.0)
    # Under curvature alone, each rung has a quarter of the error of the one above.
    stalls = (errors[:-1] < SATURATED) & (errors[1:] >= errors[:-1] / 2)
    best = int(np.argmax(stalls) if stalls.any() else np.argmin(errors))
    noise = np.nan_to_num(gaps * LADDER[1:, None])[best + 1 :]
    step = LADDER[best] / (2 if best else 1)
    return Reading(step, np.nan_to_num(slopes[best]), float(errors[best]), noise)

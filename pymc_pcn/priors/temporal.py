"""Precisions for `GMRF` along one axis, such as time."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_pcn.gaussians.gmrf_rv import Lattice
from pymc_pcn.inputs import checks
from pymc_pcn.inputs.labels import Labels
from pymc_pcn.markov.family import require_room
from pymc_pcn.markov.intrinsic import scaled
from pymc_pcn.markov.pencil import Pencil
from pymc_pcn.markov.processes import Autoregression, Independent, Walk
from pymc_pcn.priors.precisions import Precision, Scalar
from pymc_pcn.symbolic.values import is_constant


def _as_times(given: Any, name: str, n_entries: int) -> tuple[np.ndarray, bool, list[Labels]]:
    """With whether they were only counted, and their labels. Each takes `n_entries`."""
    if np.ndim(given) == 0 and is_constant(given):
        count = checks.positive_integer(given, name)
        require_room(count, count * n_entries)
        return np.arange(count, dtype=float), True, [None]
    times = checks.finite_array(given, name)
    if times.ndim != 1 or not times.size or (np.diff(times) <= 0).any():
        raise ValueError(
            f"`{name}` must be a count, or one row of increasing numbers with no repeats. For a "
            "table's column, take times, index = np.unique(column, return_inverse=True)."
        )
    is_whole = (times == np.round(times)).all()
    return times, False, [pd.Index(times.astype(int) if is_whole else times, name="time")]


class IID(Precision):
    """Independent values. Its use is in `kron`, as for a field that is drawn afresh each year.

    Parameters
    ----------
    n
        The number of values, or their increasing times, for `conditional` to refer to.
    sigma
        Their standard deviation. It may be a random variable.
    """

    def __init__(self, n: int | ArrayLike, sigma: Scalar = 1.0) -> None:
        times, is_counted, labels = _as_times(n, "n", 1)
        pencil = Pencil([sparse.eye_array(times.size)])
        lattice = Lattice.proper(pencil, Independent(times, is_counted))
        super().__init__(lattice, checks.positive_scalar(sigma, "sigma"), labels=labels)


class AR1(Precision):
    """A stationary autoregression, with covariance ``sigma² rho^|s - t|``.

    Parameters
    ----------
    times
        A count, which stands for 0, 1, 2 and so on, or increasing numbers, perhaps uneven.
    rho
        The correlation over one unit of time, between -1 and 1. Unless the times are whole units
        apart, it must be positive. It may be a random variable.
    sigma
        The stationary standard deviation. It may be a random variable.
    """

    def __init__(self, times: int | ArrayLike, rho: Scalar, sigma: Scalar = 1.0) -> None:
        places, is_counted, labels = _as_times(times, "times", 6)
        least = 0 if (np.diff(places) % 1).any() else -1
        rho = checks.array_or_graph(rho, "rho")
        if rho.ndim or (is_constant(rho) and not (abs(rho) < 1 and least <= rho)):
            raise ValueError(
                f"`rho` must be one number between {least} and 1, for these times. For a "
                "correlation of 1, use RandomWalk."
            )
        family, weights = Autoregression.precision(places, rho)
        lattice = Lattice.proper(family, Autoregression(places, is_counted))
        super().__init__(lattice, checks.positive_scalar(sigma, "sigma"), weights, labels)


class RandomWalk(Precision):
    """The intrinsic precision of a walk, scaled as `Besag` is.

    The field sums to zero. A second-order walk that is not cyclic also has no linear trend. Add an
    intercept, and for that one a slope, to the model.

    Parameters
    ----------
    times
        A count, which stands for 0, 1, 2 and so on, or increasing numbers, perhaps uneven.
    order
        1 for independent steps, or 2 for independent changes of slope, which is smoother.
    sigma
        The geometric mean of the points' standard deviations. It may be a random variable.
    cyclic
        Whether the last point is next to the first, as for days of the year. The times must then
        be evenly spaced.
    n
        Another name for `times`.
    """

    def __init__(
        self,
        times: int | ArrayLike | None = None,
        order: int | None = None,
        sigma: Scalar | None = None,
        *,
        cyclic: bool = False,
        n: int | None = None,
    ) -> None:
        if (times is None) == (n is None) or order is None or sigma is None:
            raise TypeError("RandomWalk takes `times`, `order` and `sigma`, each once.")
        if checks.positive_integer(order, "order") > 2:
            raise ValueError(f"`order` is {order}. Give 1 or 2.")
        given = (times, "times") if n is None else (n, "n")
        places, is_counted, labels = _as_times(*given, 5 * int(order) + 2)
        if (count := places.size) <= order:
            raise ValueError(f"A walk of order {order} needs more points than {count}.")
        walk = Walk(places, is_counted, order, cyclic)
        steps = walk.in_steps(places)
        if cyclic and not np.allclose(steps, np.arange(count), rtol=0, atol=1e-6):
            raise ValueError(
                "A cyclic walk needs evenly spaced `times`, from which its period follows. Give "
                "it the whole cycle, and index the field at the times that have data."
            )
        centred = (steps - steps.mean()) / (np.ptp(steps) / 2)
        trends = np.vander(centred, 1 if cyclic else order, increasing=True)
        null, pins = trends / np.linalg.norm(trends, axis=0), np.arange(trends.shape[1])[None]
        space, pencil, scale = scaled(walk.structure(steps), null, np.zeros(count, int), pins)
        lattice = Lattice((count,), space, pencil, domain=walk)
        super().__init__(lattice, scale * checks.positive_scalar(sigma, "sigma"), labels=labels)

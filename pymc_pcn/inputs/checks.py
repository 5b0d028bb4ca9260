"""Conversion and checking of what users pass to a basis."""

import datetime
import numbers
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pymc.gp.cov import BaseCovariance
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_pcn.symbolic.values import evaluate, is_constant, shape_of

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_TIMES = (np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta)
_CONVERT = (
    "Convert times to numbers in the lengthscale's unit, such as (t - t0) / pd.Timedelta('1D'), "
    "with the same t0 and unit for fitting and predicting."
)


def require_no_times(values: Any, name: str) -> None:
    """Refuse dates and durations, which NumPy would count in whatever unit they are stored in."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):  # graphs and ragged lists are for the caller to judge
        return
    kinds = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    if any(issubclass(kind, _TIMES) or kind.__name__ == "Period" for kind in kinds):
        raise TypeError(f"`{name}` holds dates or durations. {_CONVERT}")


def unmasked(values: Any) -> Any:
    """With NaN for masked values, also inside lists and tuples. NumPy would use what they hide."""
    if isinstance(values, list | tuple):
        return (list if isinstance(values, list) else tuple)(map(unmasked, values))
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)[()]
    return values


def finite_array(values: Any, name: str) -> np.ndarray:
    """Return a float64 copy of anything array-like, refusing NaN and infinity."""
    if not is_constant(values):
        raise TypeError(f"`{name}` must be fixed numbers, not a random variable or pm.Data.")
    if isinstance(values, Variable):
        values = evaluate(values)
    require_no_times(values, name)
    try:
        values = unmasked(values)
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be an array of real numbers: {error}") from error
    if not np.isfinite(array).all():
        first = tuple(int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        raise ValueError(
            f"`{name}` holds NaN or infinite values, the first at index {first}. "
            "Remove or replace them. A masked value counts as NaN."
        )
    return array


def array_or_graph(values: Any, name: str) -> np.ndarray | TensorVariable:
    """Return a checked array, or the graph itself when its value can change."""
    if is_constant(values):
        return finite_array(values, name)
    if isinstance(values, SharedVariable):
        finite_array(values.get_value(), name)
    return values


def as_points(values: Any, name: str, n_columns: int | None) -> np.ndarray | TensorVariable:
    """Return inputs as a float64 matrix with one point a row."""
    points = array_or_graph(values, name).astype("float64")
    shape = shape_of(points)
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(
            f"`{name}` must have shape (n_points, n_dimensions) or (n_points,) with at least one "
            f"point, but has shape {shape}."
        )
    found = shape[1] if len(shape) == 2 else 1
    if n_columns is not None and found != n_columns:
        raise ValueError(
            f"`{name}` has shape {shape}, so {found} column(s), but the covariance function has "
            f"input_dim={n_columns}. Give one point a row and one column for each dimension."
        )
    for root in graph_inputs([points]) if isinstance(points, Variable) else ():
        if isinstance(root, SharedVariable) and isinstance(root, TensorVariable):
            _warn_if_converted(root.get_value(), f"`{name}` reads pm.Data {root.name!r}, which")
    return points if len(shape) == 2 else points[:, None]


def _warn_if_converted(data: np.ndarray, who: str) -> None:
    """pm.Data casts to floatX before a basis sees it, so only the values tell what was lost."""
    if not data.ndim or len(data) < 2 or data.dtype.kind != "f":
        return
    size, spread = np.abs(data).max(axis=0), np.ptp(data, axis=0)
    if size.max() > 1e13 and (data == np.round(data))[np.abs(data) > 1e13].all():
        warnings.warn(f"{who} looks like dates as micro- or nanoseconds. {_CONVERT}", stacklevel=4)
    elif ((spread > 0) & (np.spacing(size) > 1e-4 * spread)).any():
        warnings.warn(
            f"{who} is too far from zero for {data.dtype} to keep its points apart. Centre it "
            "before passing it to pm.Data.",
            stacklevel=4,
        )


def positive_integer(value: Any, name: str) -> int:
    """Return `value` as an int, refusing anything but a whole number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")
    return int(value)


def positive_number(value: Any, name: str) -> float:
    """Return `value` as a float, refusing anything but one finite number above zero."""
    number = finite_array(value, name)
    if number.ndim or number <= 0:
        raise ValueError(f"`{name}` must be one positive number, not {value!r}.")
    return float(number)


def positive_scalar(value: Any, name: str) -> Any:
    """The same, or a scalar graph if its value can change."""
    if is_constant(value):
        return positive_number(value, name)
    if value.ndim:
        raise ValueError(f"`{name}` must be a scalar, but has shape {shape_of(value)}.")
    return value.astype("float64")


def require_covariance_function(cov: Any) -> None:
    """Refuse anything that is not a ``pm.gp.cov`` function."""
    if not isinstance(cov, BaseCovariance):
        raise TypeError(
            "`cov` must be a covariance function such as pm.gp.cov.Matern52(2, ls=0.3), not "
            f"{type(cov).__name__}. For a covariance matrix use DenseBasis(matrix), without X."
        )


def require_memory(n_floats: int, what: str, remedy: str) -> None:
    """Refuse, before allocating, a job that needs more memory than this process can ever get."""
    needed, limit = 8 * n_floats, memory_limit()
    if needed > limit:
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, but the limit here is "
            f"{limit / 2**30:,.1f} GiB. {remedy}"
        )


def memory_limit() -> int:
    limits = [2**40]  # for systems that report nothing
    with suppress(AttributeError, OSError, ValueError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(ImportError):
        import resource  # not on Windows

        if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(addresses)
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)

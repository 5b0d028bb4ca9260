"""Looking inside a ``pm.gp.cov`` function, and evaluating it without needless rounding."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov as gp
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.math import Dot

from pymc_pcn.compat.tensors import FACTORS, factors_of
from pymc_pcn.symbolic.values import random_parameters, shape_of, typical

# White noise of up to this variance is there to keep a matrix definite, and may be lost.
JITTER = 1e-5


def parts(cov: Any) -> Iterator[Any]:
    """Yield `cov` and every kernel, number and array from which it is built."""
    yield cov
    inner = [getattr(cov, name) for name in ("cov_func", "kernel") if hasattr(cov, name)]
    for part in [*factors_of(cov), *inner]:
        yield from parts(part)


def has_own_code(cov: Any) -> bool:
    """Whether a user's class is in `cov`. What that inherits from says nothing of its values."""
    kernels = (part for part in parts(cov) if isinstance(part, gp.BaseCovariance))
    return any(type(k).__module__.split(".")[0] not in ("pymc", "pymc_pcn") for k in kernels)


def ignores_shifts(cov: Any) -> bool:
    if isinstance(cov, gp.Combination):
        kernels = (term for term in factors_of(cov) if isinstance(term, gp.BaseCovariance))
        return all(map(ignores_shifts, kernels))
    return isinstance(cov, gp.Stationary | gp.Constant | gp.WhiteNoise)


def holds_array(cov: Any) -> bool:
    """Whether `cov` adds or multiplies by an array, which belongs to one set of points."""
    return any(getattr(part, "ndim", 0) and max(shape_of(part)) > 1 for part in parts(cov))


def terms(cov: Any) -> list[Any]:
    """Return the terms of each sum in a kernel or a graph, each with what multiplies it."""
    if type(cov) is gp.Add:
        return [term for part in factors_of(cov) for term in terms(part)]
    if isinstance(cov, TensorVariable) and cov.owner and cov.owner.op == pt.add:
        return [term for part in cov.owner.inputs for term in terms(part)]
    found = []
    if type(cov) in (gp.Prod, gp.Kron):
        for i, factor in enumerate(factors := factors_of(cov)):
            if isinstance(factor, gp.BaseCovariance) and len(inner := terms(factor)) > 1:
                found += [(FACTORS, [*factors[:i], t, *factors[i + 1 :]]) for t in inner]
    elif type(cov) in (gp.ScaledCov, gp.WarpedInput, gp.Exponentiated):
        name = "kernel" if type(cov) is gp.Exponentiated else "cov_func"
        found = [(name, term) for term in terms(getattr(cov, name)) if callable(term)]
    copies = [copy.copy(cov) for _ in found]
    for one, change in zip(copies, found, strict=True):
        setattr(one, *change)
    return copies or [cov]


def accurate(matrix: Any, limit: float = 0.0, centre: bool = False) -> TensorVariable:
    """Mend the squared distances in a kernel's graph whose rounding would exceed `limit`.

    PyMC finds them as ``x² - 2xy + y²``, which cancels for years or map coordinates. With
    `centre`, the others are found about their mean, for points that ``pm.set_data`` may move.
    """
    matrix = pt.as_tensor_variable(matrix)
    # Outermost first: a replacement copies only what lies above it.
    for node in reversed(list(toposort([matrix], blockers=random_parameters(matrix)))):
        if node.op != pt.clip or not (pair := _points_of(node.outputs[0])):
            continue
        old, (x, y) = node.outputs[0], pair
        sizes = typical([pt.abs(x).max(), pt.abs(y).max()]) if limit else [np.inf]
        if sizes and np.finfo(old.dtype).eps * np.square(max(sizes)) > limit:
            new = pt.add(*(pt.square(x[:, i, None] - y[:, i]) for i in range(shape_of(x)[1])))
        elif centre:
            new = gp.Gibbs.square_dist(None, x - x.mean(axis=0), y - x.mean(axis=0))
        else:
            continue
        matrix = new if old is matrix else graph_replace(matrix, {old: new}, strict=False)
    return matrix


def _points_of(distances: TensorVariable) -> tuple[TensorVariable, TensorVariable] | None:
    """Return the two sets of points, if `distances` is PyMC's expanded square of them."""
    dot = next((v.owner for v in ancestors([distances]) if _is_dot(v.owner)), None)
    if dot is None:
        return None
    x, y = dot.inputs[0], dot.inputs[1].owner.inputs[0]
    # This method is the bare formula, and does not read `self`.
    same = y.ndim == 2 and equal_computations([distances], [gp.Gibbs.square_dist(None, x, y)])
    return (x, y) if same else None


def _is_dot(node: Any) -> bool:
    is_dot = node and isinstance(node.op, Dot) and node.inputs[0].ndim == 2
    return bool(is_dot and node.inputs[1].owner)

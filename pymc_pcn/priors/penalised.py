"""Penalised-complexity priors, which are set by one statement about a tail."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pcn.inputs import checks


def PCSigma(name: str, above: float, probability: float = 0.05) -> TensorVariable:
    """Add a standard deviation σ with ``P(σ > above) = probability`` to the current model.

    It is exponential, which shrinks the effect toward none (Simpson et al. 2017).
    """
    return pm.Exponential(name, _surprise(probability) / checks.positive_number(above, "above"))


def PCLengthscale(
    name: str, below: float, probability: float = 0.05, *, dim: int = 2
) -> TensorVariable:
    """Add a Matérn lengthscale with ``P(ls < below) = probability`` to the current model.

    ``ls ** (-dim / 2)`` is exponential, which shrinks the field toward a constant (Fuglstad et al.
    2019). The "range" of INLA and sdmTMB is twice `ls`, so halve their bound.
    """
    power = checks.positive_integer(dim, "dim") / 2
    rate = _surprise(probability) * checks.positive_number(below, "below") ** power
    return pm.CustomDist(
        name,
        np.float64(rate),
        np.float64(power),
        dist=_draw,
        logp=_log_density,
        support_point=_start,
        default_transform=pm.distributions.transforms.log,
        class_name="PCLengthscale",
    )


def _surprise(probability: float) -> float:
    if checks.positive_number(probability, "probability") >= 1:
        raise ValueError(f"`probability` is {probability}. Give one below 1, such as 0.05.")
    return -np.log(probability)


def _draw(rate: Any, power: Any, size: Any) -> TensorVariable:
    return pm.Exponential.dist(rate, size=size) ** (-1 / power)


def _log_density(ls: Any, rate: Any, power: Any) -> TensorVariable:
    value = pt.log(power * rate) - (power + 1) * pt.log(ls) - rate * ls**-power
    return pt.switch(ls > 0, value, -np.inf)


def _start(rv: Any, size: Any, rate: Any, power: Any) -> TensorVariable:
    """The mode of its logarithm."""
    return pt.full_like(rv, rate ** (1 / power))

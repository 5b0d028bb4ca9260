"""The nearest-neighbour Gaussian process, as a precision for `GMRF`."""

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc.gp.cov import BaseCovariance
from pytensor.tensor import TensorVariable

from pymc_pcn.bases.covariance import has_own_code, holds_array, ignores_shifts
from pymc_pcn.gaussians.gmrf_rv import Lattice
from pymc_pcn.inputs import checks
from pymc_pcn.inputs.points import as_coordinates, column_names, rows_of
from pymc_pcn.markov.nearest_neighbours import Neighbourhoods, require_points
from pymc_pcn.priors.precisions import Precision
from pymc_pcn.symbolic.values import random_parameters, typical


class Vecchia(Precision):
    """A Gaussian process in which each point depends only on its nearest earlier neighbours.

    That is the approximation of Vecchia (1988), with the points ordered from coarse to fine. It is
    a Gaussian process in its own right, and the samplers are exact for it. With ``len(X) - 1``
    neighbours it is the dense process. Time and memory grow in proportion to the points.

    Parameters
    ----------
    cov_func
        A ``pm.gp.cov`` function or a `Matern`, whose parameters may be random variables. A very
        smooth one, such as ``ExpQuad``, needs a ``WhiteNoise`` term on close points.
    X
        Distinct points, a row each. Neighbours are chosen by plain distance, whatever the kernel's
        parameters, so scale the columns to have similar lengthscales.
    neighbours
        How many each point has. More are closer to the dense process, and slower.
    """

    def __init__(self, cov_func: BaseCovariance, X: ArrayLike, neighbours: int = 15) -> None:
        if not isinstance(cov_func, BaseCovariance) or holds_array(cov_func):
            raise TypeError(
                "`cov_func` must be a covariance function such as eta**2 * pm.gp.cov.Matern32(2, "
                "ls=ls), with no array of values for particular points in it."
            )
        points = as_coordinates(X, "X")
        checks.as_points(points, "X", getattr(cov_func, "input_dim", None))
        count = checks.positive_integer(neighbours, "neighbours")
        require_points(len(points), min(count, len(points) - 1))
        _require_distinct(points)
        is_stationary = ignores_shifts(cov_func) and not has_own_code(cov_func)
        domain = Neighbourhoods(cov_func, is_stationary, points, column_names(X), count)
        family, weights = domain.precision()
        _require_rough(weights)
        super().__init__(Lattice.proper(family, domain), 1.0, weights)


def _require_distinct(points: np.ndarray) -> None:
    is_repeat = np.ones(len(points), bool)
    is_repeat[np.unique(points, axis=0, return_index=True)[1]] = False
    if is_repeat.any():
        raise ValueError(
            f"`X` repeats an earlier point in {rows_of(is_repeat)}. Take sites, index = "
            "np.unique(X, axis=0, return_inverse=True), give Vecchia the sites, and use "
            "field[index]."
        )


def _require_rough(weights: TensorVariable) -> None:
    """Where the user has chosen a start, only a step can tell."""
    model = pm.Model.get_context(error_if_none=False)
    starts = model.rvs_to_initial_values if model else {}
    if any(starts.get(parameter) is not None for parameter in random_parameters(weights)):
        return
    if any(np.isnan(values).any() for values in typical([weights])):
        raise ValueError(
            "The kernel is too smooth for these points, or is not finite, at its parameters' "
            "starting values: some points are decided by their neighbours to within rounding. Use "
            "a rougher kernel such as Matern32, add pm.gp.cov.WhiteNoise(0.01), merge points that "
            "nearly coincide, or give the lengthscale a shorter prior or `initval`."
        )

"""Recognise a Gaussian variable."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_pcn.gaussians.autoregression import Autoregression
from pymc_pcn.gaussians.car import Car
from pymc_pcn.gaussians.gaussian import Free, Gaussian
from pymc_pcn.gaussians.gmrf_rv import Gmrf
from pymc_pcn.gaussians.icar import Icar
from pymc_pcn.gaussians.kronecker import Kronecker, NoisyKronecker
from pymc_pcn.gaussians.location_scale import JointStudent, LocationScale
from pymc_pcn.gaussians.markov import Markov
from pymc_pcn.gaussians.normal import Normal
from pymc_pcn.gaussians.walk import Walk

# The first that reads a variable takes it.
KINDS: tuple[type[Gaussian], ...] = (
    *(Markov, Normal, Walk, Autoregression, Car, Icar, Gmrf, Kronecker, NoisyKronecker),
    *(LocationScale, JointStudent),
)
NAMES = (
    "pm.Normal, MvNormal, ZeroSumNormal, GaussianRandomWalk, MvGaussianRandomWalk, AR, CAR, ICAR, "
    "KroneckerNormal, MatrixNormal, Flat, StudentT, MvStudentT, Cauchy, Logistic, Gumbel or "
    "SkewNormal"
)


def recognise(free: Free) -> Gaussian | None:
    return next(filter(None, (kind.read(free) for kind in KINDS)), None)


def free_variable(model: pm.Model, rv: Variable, point: Mapping[str, np.ndarray]) -> Free:
    return Free(rv, np.shape(point[model.rvs_to_values[rv].name]), model.rvs_to_transforms[rv])

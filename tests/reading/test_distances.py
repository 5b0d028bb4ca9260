"""A new lengthscale does not cost new distances."""

import numpy as np
import pymc as pm
import pytest

from pymc_pcn.reading.target import Target
from tests import harness


@pytest.mark.parametrize(("kernel", "nu"), [(pm.gp.cov.ExpQuad, np.inf), (pm.gp.cov.Matern32, 1.5)])
@pytest.mark.parametrize(("n_dims", "origin"), [(1, 0), (3, 0), (3, 1e4)])
def test_they_are_found_once_unless_pymc_rounds_them(kernel, nu, n_dims, origin):
    X = np.random.default_rng(0).uniform(0, 5, (7, n_dims))
    with pm.Model() as model:
        ell = pm.LogNormal("ell")
        f = pm.gp.Latent(cov_func=kernel(n_dims, ls=ell)).prior("f", X + origin)
        pm.Poisson("y", pm.math.exp(f), observed=np.ones(7))
    target = Target(model, [model["f_rotated_"]], [ell], model.initial_point())
    first = target.condition(model.initial_point())
    second = target.move(np.log([0.6]), first)
    modes = second.field_map.apply(np.eye(7))
    np.testing.assert_allclose(modes.T @ modes, harness.matern(X, nu, 0.6), atol=1e-5)
    clips = [step.write for step in target._evaluator._program if "Clip" in str(step.op)]
    assert [first.evaluation[i] is second.evaluation[i] for i in clips] == [origin == 0]

"""The lean: where the field goes as the likelihood's own parameters move."""

import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn
from pymc_pcn.references.lean import Lean
from pymc_pcn.references.scales import Scales
from pymc_pcn.tapes.vector import Level, constant, leaf
from tests.tapes.test_interpreter import evaluate


@pytest.mark.parametrize("hyper", [[0.1, 9, 0.2], [-2, 0, 1.5], [3, -1, -2]])
def test_a_tape_gives_the_same(hyper):
    rng, scales = np.random.default_rng(0), Scales(np.array([0, 1]), np.array([0.5, 0.0]))
    parts = [rng.normal(0, 0.5, shape) for shape in (2, (2, 2), (4, 10))]
    lean, theta = Lean(scales, np.array([0, 2]), *parts), leaf(3, Level.FIELD)
    taped = lean.on_tape(theta, *(constant(part.ravel()) for part in parts))
    np.testing.assert_allclose(evaluate(taped, theta, hyper), lean(np.array(hyper, float)).ravel())


def test_effects_fall_by_the_log_of_a_rate_that_multiplies_them():
    """High counts fix each product, and so leave the rate many deviations of the field to roam."""
    y = np.random.default_rng(1).poisson(400 * np.exp(np.linspace(-1, 1, 20)))
    with pm.Model() as model:
        rate = pm.LogNormal("rate", np.log(400), 1)
        pm.Poisson("y", rate * pm.math.exp(pm.Normal("u", shape=20)), observed=y)
        step = pcn.InfHMC([model["u"]], hyper=[rate])
    step.setup_chain(np.random.default_rng(0), 210, 0)
    point = model.initial_point()
    for _ in range(210):
        point = step.step(point)[0]
    lean = step._live_chain().engine.state.tuned.fit.quadratic.lean
    for rise in (-0.5, 0.2, 0.8):
        drifts, logs = lean(lean.origin + rise)
        np.testing.assert_allclose(drifts, -rise, rtol=0.03)
        np.testing.assert_allclose(logs, 0, atol=0.03)

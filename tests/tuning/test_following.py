"""A curvature that follows the likelihood's own parameters, entry by entry."""

import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn


@pytest.mark.costly
def test_the_slopes_of_a_product_keep_their_posterior_width():
    """At the mean abilities alone, the curvature in the slopes is far too low."""
    rng = np.random.default_rng(0)
    person, item = rng.integers(150, size=1500), rng.integers(6, size=1500)
    times = np.exp(0.3 * rng.normal(size=150)[person]) * rng.weibull(1.4, 1500)
    with pm.Model() as model:
        slope = pm.LogNormal("slope", -0.5, 0.5, shape=6)
        scale = pm.math.exp(slope[item] * pm.Normal("ability", shape=150)[person])
        pm.Weibull("y", pm.LogNormal("shape", 0, 0.5), scale, observed=times)
        step = pcn.InfHMC()
    step.setup_chain(np.random.default_rng(0), 210, 0)
    point, logs = model.initial_point(), []
    for _ in range(600):
        point = step.step(point)[0]
        logs.append(point["slope_log__"])
    chain = step._live_chain()
    quadratic, reference = chain.engine.state.tuned.fit.quadratic, chain.engine.reference()
    assert quadratic.is_coupled and quadratic.probe.entries is not None
    coeffs = np.array([*map(reference.colour, rng.normal(size=(400, reference.mean.size)))])
    own, logs = chain.target.colour(coeffs, chain.context)["slope_log__"], np.array(logs[210:])
    assert np.abs(np.log(own.std(axis=0) / logs.std(axis=0))).max() < 0.4
    assert np.abs((own.mean(axis=0) - logs.mean(axis=0)) / logs.std(axis=0)).max() < 0.5

"""Bambi's models, whose variables have commas and bars in their names."""

import numpy as np
import pandas as pd
import pytest

import pymc_pcn as pcn
from tests import harness


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ x + (1 + x|g)", "gaussian"), ("count ~ hsgp(x, m=10, c=1.5) + (1|g)", "poisson")],
)
def test_it_agrees_with_nuts(formula, family):
    bambi = pytest.importorskip("bambi")
    rng = np.random.default_rng(0)
    x, group = rng.uniform(-2, 2, 150), rng.integers(12, size=150)
    mean = np.sin(x) + rng.normal(0, 0.7, 12)[group] + rng.normal(0, 0.3, 12)[group] * x
    columns = {"y": rng.normal(mean), "count": rng.poisson(np.exp(mean)), "g": group.astype(str)}
    model = bambi.Model(formula, pd.DataFrame({"x": x, **columns}), family=family)
    try:
        model.build()
    except TypeError as error:
        if "drop_first" not in str(error):
            raise
        pytest.skip("this Bambi gives HSGP a keyword that this PyMC has removed")
    step = pcn.auto(model=model.backend.model)
    quietly = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    ours, theirs = model.fit(step=step, **quietly), model.fit(target_accept=0.95, **quietly)
    assert isinstance(step, pcn.InfHMC) and "tree_depth" not in ours.sample_stats
    harness.assert_same_posterior(ours, theirs, ["Intercept", "1|g", "1|g_sigma"])

"""A verdict on convergence does not follow the user's settings of ArviZ."""

import arviz as az
import numpy as np
import pytest
from scipy.signal import lfilter

from pymc_pcn.diagnostics import convergence


@pytest.mark.parametrize(
    "setting", [{}, {"stats.ci_prob": 0.5}, {"data.sample_dims": ["sample"]}], ids=str
)
def test_ess_and_rhat(setting):
    rng = np.random.default_rng(0)
    # The scale wanders and the sign does not, so the tails mix more slowly than the bulk.
    log_scale = lfilter([0.1], [1, -0.995], rng.normal(size=(2, 400, 1)), axis=1)
    draws = np.exp(log_scale) * rng.normal(size=log_scale.shape)
    tails = [az.ess(draws[..., 0], method="quantile", prob=prob) for prob in (0.05, 0.95)]
    rhat = az.rhat(draws[..., 0], method="rank")
    with az.rc_context({key: value for key, value in setting.items() if key in az.rcParams}):
        assert convergence._ess(draws)[0] == pytest.approx(min(tails))
        assert convergence._rhat(draws)[0] == pytest.approx(rhat)

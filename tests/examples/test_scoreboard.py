"""What the scoreboard shows that is not a time."""

import logging
import warnings

import pymc as pm
import pytest

import pymc_pcn as pcn
from examples.scoreboard import many, unsuited
from tests.harness import PYTHON_ROUTE


@pytest.mark.parametrize(
    ("declare", "reason"),
    [
        (unsuited.factor_model, "['loadings', 'scores'] multiply each other"),
        (unsuited.neural_network, "multiply each other"),
        pytest.param(unsuited.mixture, "3 Gaussian values are tied to 5", marks=pytest.mark.slow),
        (unsuited.horseshoe, "30 Gaussian values are tied to 32 others"),
        (unsuited.funnel, "InfHMC"),
        (many.three_outputs, "InfHMC"),
    ],
)
def test_auto_knows_when_to_lose(declare, reason, caplog):
    with pm.Model(), caplog.at_level(logging.INFO, logger="pymc"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        declare(None)
        step = pcn.auto(**PYTHON_ROUTE)
    [line] = [message for message in caplog.messages if message.startswith("auto:")]
    assert reason in line and isinstance(step, pm.NUTS) == (reason != "InfHMC")

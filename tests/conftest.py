import os
import random

import pytest

# Tests run in parallel processes, which BLAS threads would only slow down.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def repeatable_entropy(request, monkeypatch):
    """A generator that is given no seed takes one from the test's name, so a failure recurs."""
    source = random.Random(request.node.nodeid)
    monkeypatch.setattr("numpy.random.bit_generator.randbits", source.getrandbits)


@pytest.fixture
def prior_wins(monkeypatch):
    """Behind a solver, the learnt reference is always contested, and always loses."""
    monkeypatch.setattr("pymc_pcn.tuning.tuner.CONTESTED_BETA", 2)
    monkeypatch.setattr("pymc_pcn.tuning.solver.contest.MARGIN", 1e9)

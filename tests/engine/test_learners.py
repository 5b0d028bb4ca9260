"""Every learner, on a problem of plain arrays."""

from copy import deepcopy

import numpy as np
import pytest

from pymc_pcn.engine import record
from pymc_pcn.tuning.learner import Learner
from tests import plain
from tests.moments import assert_moments

LEARNERS = pytest.mark.parametrize("learner", [Learner, *plain.implementations(Learner)])


@LEARNERS
@pytest.mark.parametrize("has_scale", [False, pytest.param(True, marks=pytest.mark.costly)])
def test_the_chain_is_exact(learner, has_scale):
    draws = plain.sample(plain.new_chain("crank_nicolson", has_scale, learner=learner))
    assert_moments(draws, *plain.truth(has_scale), least_ess=100)


@LEARNERS
def test_a_record_from_mid_tuning_continues_bit_for_bit(learner):
    chain, fresh = (plain.new_chain("langevin", True, learner=learner) for _ in range(2))
    rng, posterior = np.random.default_rng(0), chain.posterior
    chain.start(posterior.locate(np.zeros(2), posterior.context), True, rng)
    plain.advance(chain, 60, True, rng)
    fresh.state = record.load(deepcopy(record.to_plain(chain.state)), learner)
    fresh.posterior.context = posterior.condition(posterior.context.hyper)
    draws = [plain.advance(one, 60, True, deepcopy(rng)) for one in (chain, fresh)]
    np.testing.assert_array_equal(*draws)

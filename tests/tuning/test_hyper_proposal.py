"""The proposal for hyperparameters is exact whatever it has learnt, and learns a skewed shape."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from pymc_pcn.moves.proposals.hyper_proposal import Warp
from pymc_pcn.tuning.hyper.box_cox import SCALE, fitted_warp
from pymc_pcn.tuning.hyper.proposal_learner import gaussian_proposal
from tests.moments import assert_moments

SHAPES = np.array([1.5, 4.0])
TRUTH = special.digamma(SHAPES), np.diag(special.polygamma(1, SHAPES))


def log_density(x):
    """Of the logs of two gamma variables."""
    return (SHAPES * x - np.exp(x)).sum(axis=-1)


def run(proposal, count=6000, log_density=log_density):
    rng, states, accepted = np.random.default_rng(0), [np.zeros(2)], 0
    for _ in range(count):
        new, log_ratio, _ = proposal.draw(states[-1], rng)
        is_taken = np.log(rng.random()) < log_ratio + log_density(new) - log_density(states[-1])
        states.append(new if is_taken else states[-1])
        accepted += is_taken
    return np.array(states)[None], accepted / count


def warped(draws, log_density=None, noise=0.0):
    """From the draws alone, or from the log ratios of a step away from each too."""
    proposal, pairs = gaussian_proposal(draws.mean(axis=0), np.cov(draws.T), 1.0), np.empty(0)
    if log_density:
        rng = np.random.default_rng(1)
        new = draws + rng.normal(size=draws.shape) @ proposal.factor.T
        gains = np.array([log_density(b) - log_density(a) for a, b in zip(draws, new, strict=True)])
        pairs = np.c_[draws, new, rng.normal(gains - noise**2 / 2, noise), 0 * gains]
    return replace(proposal, warp=fitted_warp(proposal.mean, draws, len(draws), pairs))


WRONG = replace(
    gaussian_proposal(np.array([0.5, 0.5]), np.eye(2), 0.9),
    warp=Warp(np.array([0.6, -0.5]), np.array([0.3, 0.4]), np.array([[1.0, 0], [-0.4, 0.7]])),
)


def test_a_wrong_warp_leaves_it_exact():
    assert_moments(run(WRONG)[0], *TRUTH)


def test_it_is_not_exact_without_the_warps_jacobian():
    def draw(old, rng):
        new, log_ratio, is_independent = WRONG.draw(old, rng)
        return new, log_ratio + is_independent * WRONG.warp.powers @ (new - old), is_independent

    with pytest.raises(AssertionError):
        assert_moments(run(SimpleNamespace(draw=draw))[0], *TRUTH)


def test_it_is_not_exact_unless_a_walk_allows_for_its_share():
    narrow = gaussian_proposal(TRUTH[0], TRUTH[1] / 4, 0.95)

    def draw(old, rng):
        new, log_ratio, is_independent = narrow.draw(old, rng)
        return new, log_ratio * is_independent, is_independent

    assert_moments(run(narrow, 120_000)[0], *TRUTH)
    with pytest.raises(AssertionError, match="errors"):
        assert_moments(run(SimpleNamespace(draw=draw), 120_000)[0], *TRUTH)


def test_the_powers_of_gamma_variables_are_near_a_third():
    """As Wilson and Hilferty (1931) found."""
    proposal = warped(np.log(np.random.default_rng(0).gamma(SHAPES, size=(20_000, 2))))
    np.testing.assert_allclose(proposal.warp.powers, 1 / 3, atol=0.05)
    draws, rate = run(proposal)
    assert_moments(draws, *TRUTH)
    assert rate > run(replace(proposal, warp=None))[1] + 0.03


@pytest.mark.parametrize(("count", "noise"), [(1000, 0), (5000, 2)])
def test_log_ratios_give_the_true_law(count, noise, monkeypatch):
    """Exact ratios correct draws that are off centre. Noisy ones need the chain's own draws."""
    monkeypatch.setattr("pymc_pcn.tuning.hyper.box_cox.DRAWS_WEIGHT", 0)
    draws = np.random.default_rng(0).normal(0.5 * (not noise), 1, (count, 2))
    proposal = warped(draws, lambda x: -x @ x / 2, noise)
    np.testing.assert_allclose(proposal.mean + proposal.warp.centre, 0, atol=0.1)
    np.testing.assert_allclose(proposal.warp.root, SCALE * np.eye(2), atol=0.1)


def test_the_warp_straightens_the_ridge_of_two_variances_with_a_known_sum():
    def log_ridge(x):
        """Of the logs of σ₁ and σ₂, whose angle is uniform."""
        return x.sum() - np.square(np.logaddexp(*2 * x) / 2 / 0.02) / 2 - np.logaddexp(*2 * x)

    rng = np.random.default_rng(0)
    angles, logs = rng.uniform(0, np.pi / 2, 500), rng.normal(0, 0.02, (500, 1))
    proposal = warped(np.log(np.c_[np.cos(angles), np.sin(angles)]) + logs, log_ridge)
    draws, rate = run(proposal, log_density=log_ridge)
    assert rate > 0.3 > 0.1 > run(replace(proposal, warp=None), log_density=log_ridge)[1]
    assert abs(np.exp(2 * draws).mean(axis=1) - 0.5).max() < 0.05


def test_a_chain_soon_leaves_the_tail_of_a_small_scale():
    """The log of a half-normal variable, eight deviations down, beside five other variables."""

    def log_tailed(x):
        return x[0] - np.exp(2 * x[0]) / 2 - x[1:] @ x[1:] / 2

    proposal = gaussian_proposal(np.r_[-0.3, np.zeros(5)], np.diag([0.5, *[1] * 5]), 1.0)
    rng, far = np.random.default_rng(0), np.r_[-6, np.ones(5)]
    moves = [proposal.draw(far, rng) for _ in range(200)]
    ratios = np.exp([ratio + log_tailed(new) - log_tailed(far) for new, ratio, _ in moves])
    assert np.minimum(ratios, 1).mean() > 0.05

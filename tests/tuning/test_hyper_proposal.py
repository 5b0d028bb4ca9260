"""The proposal for hyperparameters is exact whatever it has learnt, and learns a skewed shape."""

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_pcn.moves.proposals import hyper_proposal
from pymc_pcn.tuning.hyper.proposal_learner import corrected, gaussian_proposal
from tests.moments import assert_moments

SHAPES = np.array([1.5, 4.0])
TRUTH = special.digamma(SHAPES), np.diag(special.polygamma(1, SHAPES))


def log_density(x):
    """Of the logs of two gamma variables."""
    return (SHAPES * x - np.exp(x)).sum(axis=-1)


def run(proposal, count=6000):
    rng, states, accepted = np.random.default_rng(0), [np.zeros(2)], 0
    for _ in range(count):
        new, log_ratio, _ = proposal.draw(states[-1], rng)
        is_taken = np.log(rng.random()) < log_ratio + log_density(new) - log_density(states[-1])
        states.append(new if is_taken else states[-1])
        accepted += is_taken
    return np.array(states)[None], accepted / count


def test_a_wrong_correction_leaves_it_exact():
    proposal = gaussian_proposal(np.array([0.5, 0.5]), np.eye(2), 0.9)
    correction = np.random.default_rng(1).normal(0, 2, len(hyper_proposal._monomials(2)))
    assert_moments(run(replace(proposal, correction=correction, ceiling=1.0))[0], *TRUTH)


def test_the_correction_raises_the_acceptance_rate():
    rng, plain = np.random.default_rng(0), gaussian_proposal(*TRUTH, 1.0)
    old = np.log(rng.gamma(SHAPES, size=(400, 2)))
    new = np.array([plain.draw(row, rng)[0] for row in old])
    draws, rate = run(corrected(plain, old, new, log_density(new) - log_density(old)))
    assert_moments(draws, *TRUTH)
    assert rate > 0.9 > 0.8 > run(plain, 2000)[1]


def test_a_chain_soon_leaves_the_tail_of_a_small_scale():
    """The log of a half-normal variable, eight deviations down, beside five other variables."""

    def log_tailed(x):
        return x[0] - np.exp(2 * x[0]) / 2 - x[1:] @ x[1:] / 2

    proposal = gaussian_proposal(np.r_[-0.3, np.zeros(5)], np.diag([0.5, *[1] * 5]), 1.0)
    proposal = replace(proposal, correction=np.zeros(len(hyper_proposal._monomials(6))))
    rng, far = np.random.default_rng(0), np.r_[-6, np.ones(5)]
    moves = [proposal.draw(far, rng) for _ in range(200)]
    ratios = np.exp([ratio + log_tailed(new) - log_tailed(far) for new, ratio, _ in moves])
    assert np.minimum(ratios, 1).mean() > 0.05

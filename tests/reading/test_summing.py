"""Sums of terms with small design matrices."""

import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn
from pymc_pcn.maps.stages import Product, Scale
from pymc_pcn.maps.summing import MOST_TERMS, summed
from pymc_pcn.maps.terms import Term
from tests import harness
from tests.harness import Case, check

RNG = np.random.default_rng(0)
DESIGNS, Y = RNG.normal(size=(3, 20, 5)), RNG.normal(size=20)
NOISE = 0.7


@pytest.mark.parametrize(("count", "left"), [(MOST_TERMS, MOST_TERMS), (MOST_TERMS + 1, 1)])
def test_many_terms_of_one_variable_become_one_with_the_same_map(count, left):
    rng = np.random.default_rng(1)
    stages = [(Product(rng.normal(size=(3, 8))), Scale(rng.normal(size=8))) for _ in range(count)]
    terms = [Term(slice(0, 3), rng.normal(size=3), own) for own in stages]
    expected, found = (
        sum(term.forward(np.diag(np.ones(3) * term.scale)) for term in own)
        for own in (terms, summed(terms))
    )
    assert len(summed(terms)) == left
    np.testing.assert_allclose(found, expected, atol=1e-12)


def smooths(designs=DESIGNS):
    """With the truth by quadrature over the scale, which the last term does not have."""
    with pm.Model() as model:
        s, data = pm.LogNormal("s", -1, 0.5), [pm.Data(f"X{j}", DESIGNS[j]) for j in range(3)]
        scales = [s, s**2 * np.arange(1, 6), 0.4]
        z = [pm.Normal(f"z{j}", shape=5) for j in range(3)]
        f = pm.Deterministic("f", sum(data[j] @ (scales[j] * z[j]) for j in range(3)))
        pm.Normal("y", f, NOISE, observed=Y)
    logs, weights, means, variances = np.linspace(-4, 2, 301), [], [], []
    for s in np.exp(logs):
        root = np.hstack([designs[0] * s, designs[1] * s**2 * np.arange(1, 6), designs[2] * 0.4])
        prior = root @ root.T
        spread = prior + NOISE**2 * np.eye(20)
        weights.append(-(np.linalg.slogdet(spread)[1] + Y @ np.linalg.solve(spread, Y)) / 2)
        means.append(prior @ np.linalg.solve(spread, Y))
        variances.append(np.diag(prior - prior @ np.linalg.solve(spread, prior)))
    weights = np.array(weights) - 2 * (logs + 1) ** 2
    mean, between = harness.weighted_moments(np.array(means), weights)
    within, _ = harness.weighted_moments(np.array(variances), weights)
    scale = harness.weighted_moments(np.exp(logs)[:, None], weights)
    return Case(model, {"s": scale, "f": (mean, between + within)})


@pytest.mark.parametrize("kind", [pcn.InfHMC, pytest.param(pcn.PCN_MV, marks=pytest.mark.slow)])
def test_it_passes_the_harness_and_follows_new_data(kind):
    case = smooths(DESIGNS[::-1])
    step = kind(model=case.model)
    harness.sample(case.model, step, draws=1, tune=1)
    pm.set_data({"X0": DESIGNS[2], "X2": DESIGNS[0]}, model=case.model)
    check(case, lambda: step, draws=1500)

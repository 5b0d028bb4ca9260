"""A sum of terms with small design matrices is one product, and the same posterior."""

import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn
from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.maps.stacking import stacked
from pymc_pcn.maps.stages import Product, Scale
from pymc_pcn.maps.terms import Term
from tests import harness
from tests.harness import PYTHON_ROUTE, Case, check, posterior_of

RNG = np.random.default_rng(0)
DESIGNS, Y = RNG.normal(size=(3, 20, 5)), RNG.normal(size=20)
NOISE = 0.7


def random_term(rng, start):
    """Some cannot be joined: wide ones, those on other outputs, and those with further stages."""
    size, first = rng.choice([1, 3, 3, 12]), rng.choice([0, 0, 0, 8])
    stages = (Product(rng.normal(size=(size, 8))), Scale(rng.normal(size=8)))
    scale = rng.normal(size=rng.choice([1, size]))
    inputs, outputs = slice(start, start + size), slice(first, first + 8)
    return Term(inputs, scale, stages[: rng.choice([1, 1, 1, 2])], outputs)


def test_the_map_is_unchanged():
    rng, cache, n_joined = np.random.default_rng(1), {}, 0
    for _ in range(100):
        terms, start = [], 0
        for _ in range(8):
            terms.append(random_term(rng, start))
            start = terms[-1].inputs.stop if rng.random() < 0.9 else start  # or read again
        terms = [terms[index] for index in rng.permutation(8)]
        joined = stacked(terms, {term.stages[0] for term in terms[1:]}, cache)
        maps = [FieldMap(own, start + 12, np.zeros(16)).images() for own in (terms, joined)]
        np.testing.assert_allclose(*maps, atol=1e-12)
        assert any(term is terms[0] for term in joined)
        n_joined += len(terms) - len(joined)
    assert n_joined > 20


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


def test_a_new_scale_keeps_the_joined_matrix():
    step = pcn.InfHMC(model=(model := smooths().model), **PYTHON_ROUTE)
    step.step(model.initial_point())
    posterior = posterior_of(step)
    here = posterior.context
    [old], [new] = (c.field_map.terms for c in (here, posterior.condition(here.hyper + 1, here)))
    assert old.stages == new.stages and not np.allclose(old.scale, new.scale)


@pytest.mark.parametrize("kind", [pcn.InfHMC, pytest.param(pcn.PCN_MV, marks=pytest.mark.slow)])
def test_it_passes_the_harness_and_follows_new_data(kind):
    case = smooths(DESIGNS[::-1])
    step = kind(model=case.model)
    harness.sample(case.model, step, draws=1, tune=1)
    pm.set_data({"X0": DESIGNS[2], "X2": DESIGNS[0]}, model=case.model)
    check(case, lambda: step, draws=1500)
    assert len(posterior_of(step).field_map.terms) == 1

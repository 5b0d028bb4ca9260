from functools import partial

import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn
from pymc_pcn.checking import marginal_likelihood
from tests.checking.known import counts, linear, result_of
from tests.reading.gaussian_laws import W

evidence = partial(pcn.evidence, progressbar=False)
COUNTS = np.tile([0, 0, 1, 2, 0, 7, 30, 3, 1, 0], 4)


def test_with_no_hyperparameter_it_is_exact_for_gaussian_data():
    case = linear("space and time", False)
    found = evidence(case.result(count=200), model=case.model)
    assert found.value == pytest.approx(case.evidence(), abs=1e-6) and found.standard_error < 1e-6


def test_with_one():
    case = linear("Besag")
    found = evidence(case.result(count=400), model=case.model)
    assert abs(found.value - case.evidence()) < 4 * found.standard_error < 0.1


def cases():
    for name in ("Besag", "AR1 on a mesh"):
        yield linear(name).model, linear(name).result, linear(name).evidence()
    yield counts(COUNTS)[:3]


@pytest.mark.slow
@pytest.mark.parametrize("which", range(3))
def test_the_standard_error_is_honest(which, monkeypatch):
    """A sound one fails this with probability 0.012. The counts are annealed."""
    monkeypatch.setattr(marginal_likelihood, "GAP", 1.0 if which == 2 else 8.0)
    model, result, expected = list(cases())[which]
    runs = [evidence(result(seed, 240), model=model, random_seed=seed) for seed in range(20)]
    assert sum(abs(run.value - expected) < 2 * run.standard_error for run in runs) >= 17
    assert 0.5 < np.std([run.value for run in runs]) / np.mean([x.standard_error for x in runs]) < 2


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: pm.Flat("x", shape=7), "flat"),
        (lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), shape=7), "flat"),
        (lambda: pm.ICAR("x", W), "Besag"),
        (lambda: pm.CAR("x", np.zeros(7), W, 0.5, 1.0), "leaves out a constant"),
        (lambda: pm.Normal("x", shape=7, transform=pm.distributions.transforms.ordered), "ordered"),
        (lambda: pm.Potential("p", -pm.Normal("x", shape=7)), "unknown constant"),
    ],
)
def test_a_prior_without_its_constant_is_refused(declare, message):
    with pm.Model() as model:
        pm.Normal("y", declare(), observed=np.zeros(7))
    with pytest.raises(ValueError, match=message):
        evidence(result_of({"x": np.zeros((100, 7))}), model=model)

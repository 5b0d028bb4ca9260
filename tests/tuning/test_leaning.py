"""The lean: where the field goes as the hyperparameters move."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn
from pymc_pcn.references.choice import reference_of
from pymc_pcn.references.coupling import Coupling
from pymc_pcn.references.lean import Lean
from pymc_pcn.references.quadratic import Probe
from pymc_pcn.references.scales import Scales
from pymc_pcn.tapes.vector import Level, constant, leaf
from tests.tapes.test_interpreter import evaluate


@pytest.mark.parametrize("hyper", [[0.1, 9, 0.2], [-2, 0, 1.5], [3, -1, -2]])
def test_a_tape_gives_the_same(hyper):
    rng, scales = np.random.default_rng(0), Scales(np.array([0, 1]), np.array([0.5, 0.0]))
    parts = [rng.normal(0, 0.5, shape) for shape in (2, (2, 2), (4, 10))]
    lean, theta = Lean(scales, np.array([0, 2]), *parts), leaf(3, Level.FIELD)
    taped = lean.on_tape(theta, *(constant(part.ravel()) for part in [*parts[:2], lean.table]))
    np.testing.assert_allclose(evaluate(taped, theta, hyper), lean(np.array(hyper, float)).ravel())


def test_only_a_straight_lean_goes_on_past_what_was_measured():
    terms = np.array([[1.0, 1.0], [0.0, -0.4]])  # one value's mean, and the log of its deviation
    lean = Lean(Scales(), np.array([0]), np.zeros(1), np.eye(1), terms)
    found = [lean(np.array([t])).ravel() for t in (0.5, 1.0, 4.0, -4.0)]
    np.testing.assert_allclose(found, [[0.5, 0.4], [1, 0.6], [4, 0.6], [-4, -1.4]])


def tuned_engine(model, step):
    step.setup_chain(np.random.default_rng(0), 210, 0)
    point = model.initial_point()
    for _ in range(210):
        point = step.step(point)[0]
    return step._live_chain().engine


def test_effects_fall_by_the_log_of_a_rate_that_multiplies_them():
    """High counts fix each product, and so leave the rate many deviations of the field to roam."""
    y = np.random.default_rng(1).poisson(400 * np.exp(np.linspace(-1, 1, 20)))
    with pm.Model() as model:
        rate = pm.LogNormal("rate", np.log(400), 1)
        pm.Poisson("y", rate * pm.math.exp(pm.Normal("u", shape=20)), observed=y)
        step = pcn.InfHMC([model["u"]], hyper=[rate])
    lean = tuned_engine(model, step).state.tuned.fit.quadratic.lean
    for rise in (-0.5, 0.2, 0.8):
        drifts, logs = lean(lean.origin + rise)
        np.testing.assert_allclose(drifts, -rise, rtol=0.03)
        np.testing.assert_allclose(logs, 0, atol=0.03)


@pytest.mark.parametrize("is_binary", [True, False])
def test_a_scale_gets_paths_only_if_it_strains_the_reference(is_binary):
    """Binary data hardly bound the scale of an effect for each row. Gaussian data fit exactly."""
    y = np.random.default_rng(2).random(1500) < 0.2
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 3) + pm.HalfNormal("sd", 0.7) * pm.Normal("z", shape=y.size)
        if is_binary:
            pm.Bernoulli("y", logit_p=eta, observed=y)
        else:
            pm.Normal("y", eta, 2, observed=y)
        step = pcn.auto()
    assert (tuned_engine(model, step).state.tuned.joint is not None) == is_binary


def test_a_probe_bounds_each_negative_curvature():
    curvatures, shift = np.array([3.0, -0.1, -0.9, -0.9]), np.array([1.0, 1.0, 1.0, 0.5])
    probe = Probe(shift, coupling=Coupling.none(4), least=np.array([0, -0.2, -0.45, -1]))
    probe = probe.by_entries(lambda u: curvatures * u, 0 * shift)
    np.testing.assert_allclose(probe.entries, [3.0, -0.1, -0.45, -0.9])


def test_a_tape_bounds_a_negative_curvature_in_the_same_way():
    """An outlying group lies in its prior's tail, where the curvature is most negative."""
    y = np.r_[np.random.default_rng(3).poisson(2, 99), 0]
    with pm.Model() as model:
        u = pm.StudentT("u", nu=3, sigma=0.3, shape=y.size)
        mean = np.r_[np.full(99, 2), 40] * pm.math.exp(u)
        pm.NegativeBinomial("y", mu=mean, alpha=pm.LogNormal("alpha", 1, 0.2), observed=y)
        step = pcn.auto()
    engine = tuned_engine(model, step)
    posterior, quadratic = engine.posterior, engine.state.tuned.fit.quadratic
    quadratic = replace(
        quadratic,
        lean=None,
        probe=replace(
            quadratic.probe, shift=1 + 0 * quadratic.centre, least=0 * quadratic.centre - 0.25
        ),
    )
    followed = posterior.follow(quadratic, posterior.context)
    assert (followed.entries - quadratic.entries + quadratic.probe.entries).min() == pytest.approx(
        -0.25
    )
    routines, context = posterior.taped.routines(quadratic), posterior.context
    program = routines.program(quadratic, context.hyper, context, True, False)
    expected = -context.log_prior - reference_of(followed, context.field_map).log_determinant
    assert program.run(Level.HYPER, context.hyper) == pytest.approx(expected)

"""No numerical failure in tuning ends a run, and adaptation that goes on dies away."""

from dataclasses import fields, is_dataclass, replace
from functools import partial

import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn
from pymc_pcn.tuning.field import low_rank
from pymc_pcn.tuning.hyper.marginal_mode import _newton_step
from pymc_pcn.tuning.step_size import StepSize
from tests import harness
from tests.harness import PYTHON_ROUTE, check, sample
from tests.steps.test_delayed import COARSE, curved


def with_scale():
    with pm.Model() as model:
        f = pm.LogNormal("s", 0, 0.3) * pm.Normal("z", shape=3)
        pm.Poisson("y", pm.math.exp(f), observed=[1, 4, 0])
    return model


MODELS = {"plain": lambda: harness.skewed().model, "scale": with_scale}
MODELS["solver"] = lambda: curved("learn").model


@pytest.mark.parametrize(
    ("name", "fails"),
    [
        ("plain", "field.optimise.minimize"),
        ("plain", "field.low_rank.fit_quadratic"),
        ("scale", "tuner.find_marginal_mode"),
        ("scale", "hyper.proposal_learner.gaussian_proposal"),
        ("solver", "solver.gauss_newton.read_ladder"),
        ("solver", "solver.cheap_learner.Regression"),
        ("solver", "solver.surrogate.Linearisation.regressed"),
    ],
)
@pytest.mark.parametrize("error", [ValueError, np.linalg.LinAlgError])
def test_tuning_goes_on_whatever_part_of_it_fails(name, fails, error, monkeypatch):
    calls = []

    def fail(*arguments, **keywords):
        calls.append(fails)
        raise error("array must not contain infs or NaNs")

    monkeypatch.setattr(f"pymc_pcn.tuning.{fails}", fail)
    model = MODELS[name]()
    step, point = pcn.PCN_MV(model=model, substeps=1, **PYTHON_ROUTE), model.initial_point()
    rates = []
    for draw in range(90):
        step.tune = draw < 60
        point, [stats] = step.step(point)
        rates.append(stats["acceptance_rate"])
    assert calls and np.mean(rates[60:]) > 0.05


def test_a_search_whose_step_is_not_finite_leaves_the_chain_exact(monkeypatch):
    monkeypatch.setattr(
        "pymc_pcn.tuning.field.optimise.hessian_product", lambda *given: given[3] * np.nan
    )
    check(
        harness.skewed(), partial(pcn.InfHMC, substeps=1, **PYTHON_ROUTE), least_ess=100, draws=1000
    )


def test_an_error_of_the_users_solver_in_tuning_still_ends_the_run():
    calls = []

    def solve(f):
        calls.append(f)
        if len(calls) == 14:
            raise ValueError("the user's own")
        return f

    model = curved(None, solve).model
    with pytest.raises(ValueError, match="the user's own"):
        sample(model, pcn.PCN_MV(model=model), 1, 30)


def parts(value, path=""):
    """Everything in nested dataclasses, but for caches."""
    yield path, value
    for field in fields(value) if is_dataclass(value) else ():
        if not field.name.startswith("_"):
            yield from parts(getattr(value, field.name), f"{path}.{field.name}")


@pytest.mark.parametrize("name", ["plain", "scale", "solver", "coarse", "contested"])
def test_adaptation_that_goes_on_dies_away(name, request):
    """A chain that has made a great many trials changes nothing by much, within a window."""
    if name == "contested":
        request.getfixturevalue("prior_wins")
    model = MODELS.get(name, lambda: curved(COARSE["good"] if name == "coarse" else None).model)()
    step = pcn.PCN_MV(model=model, substeps=1, adapt_after_tuning=True, **PYTHON_ROUTE)
    point = model.initial_point()
    for draw in range(125):
        step.tune = draw < 120
        point, _ = step.step(point)
    state = step._live_chain().engine.state
    if state.tuner.cheap:
        state.tuner.cheap.n_fitted = 10**9
    state.tuner.n_draws = 1000
    for _, part in parts(state):
        if isinstance(part, StepSize):
            part.count = 10**9

    def numbers():
        return {path: x for path, x in parts(state.tuned) if isinstance(x, float | bool)}

    before = numbers()
    for _ in range(60):
        point, _ = step.step(point)
    assert numbers() == pytest.approx(before, rel=1e-3, nan_ok=True)
    assert state.tuner.contest is None or state.tuner.contest.is_over


def test_a_newton_step_does_not_take_the_first_gain_that_it_finds():
    """The curvature at the start is slight, so the whole step crosses the valley and climbs."""

    def objective(x):
        return 10 * np.hypot(x[0], 1)

    start = np.array([0.95])
    end, _, gain = _newton_step(objective, start, np.full(1, 0.1))
    assert objective(start) - objective(end) == gain and abs(end[0]) < 0.5


@pytest.mark.parametrize("pull", [0, 30])
def test_a_refit_is_refused_if_its_mean_is_where_no_draw_would_go(pull, monkeypatch):
    model, found, fit = MODELS["plain"](), [], low_rank.fit_quadratic

    def pulled(*arguments):
        quadratic, misfit = fit(*arguments)
        found.append(replace(quadratic, gradient=quadratic.gradient - pull * bool(found)))
        return found[-1], misfit

    monkeypatch.setattr(low_rank, "fit_quadratic", pulled)
    step, point = pcn.InfHMC(model=model, rng=0, **PYTHON_ROUTE), model.initial_point()
    for _ in range(60):
        point, _ = step.step(point)
    kept = step._live_chain().engine.state.tuned.fit.quadratic
    assert len(found) > 1
    np.testing.assert_array_equal(kept.centre, found[0 if pull else -1].centre)

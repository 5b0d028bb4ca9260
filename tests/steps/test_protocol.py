"""The steps as PyMC citizens, and their answers to bad input."""

import logging
import subprocess
import sys
from functools import partial

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.blocking import DictToArrayBijection
from scipy import stats

import pymc_pcn as pcn
from tests import harness
from tests.harness import Case, check, sample, table

X = np.linspace(0, 1, 12)
Y = np.sin(5 * X)
BASIS = pcn.DenseBasis(pm.gp.cov.Matern32(1, ls=0.3), X)
COVARIANCE = harness.matern(X, 1.5, 0.3)
STATS = {"acceptance_rate", "beta", "potential", "n_active", "n_evals", "n_failed"}
ALL_STEPS = [pcn.PCN, pcn.PCNL, pcn.PCNL_V, pcn.PCN_MV, pcn.AuxMarginal, pcn.InfHMC]


def classification():
    with pm.Model(coords={"x": X}) as model:
        pm.Bernoulli("y", logit_p=3 * pcn.KLPrior("f", BASIS, dims="x"), observed=Y > 0)
    return model


@pytest.fixture(scope="module")
def model():
    return classification()


@pytest.mark.costly
@pytest.mark.parametrize(
    "context", ["fork", "spawn", pytest.param("forkserver", marks=pytest.mark.slow)]
)
def test_one_seed_gives_the_same_draws_whatever_the_cores(model, context):
    step = pcn.PCN_MV(model=model)
    run = partial(sample, model, step, draws=60, tune=120, chains=2)
    alone, parallel = table(run(), "f"), table(run(cores=2, mp_ctx=context), "f")
    np.testing.assert_allclose(parallel, alone, atol=1e-8)
    assert not np.allclose(alone[0], alone[1])


@pytest.mark.parametrize("step", ALL_STEPS)
@pytest.mark.parametrize("tune", [0, 7])
def test_short_tuning_then_frozen(model, step, tune):
    idata = sample(model, step(model=model, beta=0.3), draws=40, tune=tune)
    assert set(idata.sample_stats.data_vars) >= STATS
    beta = idata.sample_stats["beta"].values
    assert np.ptp(beta) == 0 and (beta[0, 0] == 0.3) == (tune == 0)
    assert table(idata, "f").std(axis=1).min() > 0


def test_the_result_is_an_ordinary_one(model, tmp_path):
    step = pcn.PCN_MV(model=model)
    idata = sample(model, step, draws=150, chains=2, progressbar=True)
    headings = [column.get_table_column().header for column in step._progressbar_config()[0]]
    assert headings == ["Accept Rate", "Beta"]
    assert idata.posterior["f"].dims == ("chain", "draw", "x")
    assert len(az.summary(idata, var_names="f")) == 12
    assert az.ess(idata)["f"].min() > 50
    idata.to_netcdf(tmp_path / "result.nc")
    log_likelihood = stats.bernoulli.logpmf(Y > 0, stats.logistic.cdf(3 * table(idata, "f")))
    np.testing.assert_allclose(idata.sample_stats["potential"], -log_likelihood.sum(axis=-1))
    only = sample(model, pcn.PCN(model=model), draws=5, tune=5, var_names=["f"])
    assert list(only.posterior.data_vars) == ["f"]


def test_a_step_is_reused_and_follows_set_data():
    with pm.Model() as model:
        seen, y = pm.Data("seen", np.arange(12)), pm.Data("data", Y)
        pm.Normal("y", pcn.KLPrior("f", BASIS)[seen], 0.5, observed=y, shape=seen.shape)
        step = pcn.PCN_MV()
        first, second = (table(sample(model, step, draws=30, tune=60), "f") for _ in range(2))
        np.testing.assert_array_equal(first, second)
        for indices in (np.arange(12)[::-1], np.array([1, 5, 5])):
            pm.set_data({"seen": indices, "data": Y[: indices.size] + 2})
            truth = harness.linear_posterior(
                np.zeros(12), COVARIANCE, np.eye(12)[indices], y.get_value(), 0.5
            )
            check(Case(model, {"f": truth}), lambda: step, draws=1000)


def test_the_potential_is_fresh_after_set_data_in_mid_chain():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), 1, observed=pm.Data("data", np.zeros(1)))
        step = pcn.PCN()
        point, _ = step.step(model.initial_point())
        pm.set_data({"data": np.full(1, 50.0)})
    point, [record] = step.step(point)
    assert record["potential"] == pytest.approx(-stats.norm.logpdf(50, point["x"]))


@pytest.mark.parametrize(
    "make_step",
    [
        pcn.PCN_MV,
        pcn.InfHMC,
        pcn.AuxMarginal,
        partial(pcn.PCNL_V, adaptation="fisher"),
        partial(pcn.PCN_MV, schedule=pcn.Schedule(2, 1, 40, order="random")),
    ],
)
@pytest.mark.parametrize("done", [3, 60])
def test_sampling_state_continues_bit_for_bit(model, make_step, done):
    def advance(step, point, count):
        for index in range(count):
            if index == 70:
                step.stop_tuning()
            point, _ = step.step(point)
        return point

    step = make_step(model=model, rng=1)
    point = advance(step, model.initial_point(), done)
    fresh, pickled = make_step(model=model, rng=2), cloudpickle.dumps(step)
    fresh.sampling_state = step.sampling_state
    expected = advance(step, point, 90)["f_coeffs"]
    np.testing.assert_array_equal(advance(fresh, point, 90)["f_coeffs"], expected)
    if make_step is pcn.PCN_MV:
        unpickled = cloudpickle.loads(pickled)
        np.testing.assert_array_equal(advance(unpickled, point, 90)["f_coeffs"], expected)


def test_astep_moves_the_raveled_block(model):
    start = DictToArrayBijection.map(model.initial_point())
    moved, [record] = pcn.PCN(model=model, rng=0, substeps=20).astep(start)
    assert moved.data.shape == start.data.shape and moved.data.any()
    assert record["n_evals"] == 21  # the starting point, and each proposal


@pytest.mark.costly
def test_compound_with_nuts_metropolis_and_a_discrete_step():
    shifts, noises = np.array([0, 1]), np.linspace(0.02, 4, 200)
    with pm.Model() as model:
        noise, b = pm.HalfNormal("noise", 0.7), pm.Normal("b", 0, 0.5)
        f = pcn.KLPrior("f", BASIS, mean=b + pm.Bernoulli("shift", 0.5) / 4)
        pm.Normal("y", f[::3], noise, observed=Y[::3])
        steps = [pcn.PCN_MV([f]), pm.NUTS([noise]), pm.Metropolis([b])]
    prior, operator = COVARIANCE + 0.25, np.eye(12)[::3]
    weights, moments = [], []
    for shift in shifts:
        for sd in noises:
            spread = operator @ prior @ operator.T + sd**2 * np.eye(4)
            evidence = stats.multivariate_normal.logpdf(Y[::3], np.full(4, shift / 4), spread)
            weights.append(evidence + stats.norm.logpdf(sd, 0, 0.7))
            given = harness.linear_posterior(np.full(12, shift / 4), prior, operator, Y[::3], sd)
            moments.append([given[0], np.diag(given[1])])
    means, variances = np.array(moments).transpose(1, 0, 2)
    mean, between = harness.weighted_moments(means, np.array(weights))
    within = harness.weighted_moments(variances, np.array(weights))[0]
    check(Case(model, {"f": (mean, between + within)}), lambda: steps, draws=4000, least_ess=100)


@pytest.mark.parametrize("step", [pcn.PCN_MV, pcn.InfHMC])
def test_float32(step):
    with pytensor.config.change_flags(floatX="float32"):
        idata = check(harness.conjugate(), step, draws=1500)
    assert idata.posterior["f_coeffs"].dtype == np.float32


def test_importing_leaves_pymcs_choice_of_steps_alone():
    script = (
        "from pymc.step_methods import STEP_METHODS as m; before = list(m); "
        "import pymc_pcn; assert m == before"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_papers_schedule_and_diminishing_adaptation(model):
    keywords = {"model": model, "substeps": 1, "schedule": pcn.Schedule(2, 3, 40)}
    going = sample(model, pcn.PCN_MV(adapt_after_tuning=True, **keywords), draws=150, tune=50)
    expected = np.minimum(2 + 3 * (np.arange(50, 200) // 40), 12)
    np.testing.assert_array_equal(going.sample_stats["n_active"][0], expected)
    assert np.ptp(going.sample_stats["beta"].values) > 0
    assert (going.sample_stats["n_evals"] == 1).all()
    frozen = sample(model, pcn.PCN_MV(**keywords), draws=150, tune=50)
    assert (frozen.sample_stats["n_active"] == 5).all()


@pytest.mark.parametrize(
    ("schedule", "active"),
    [
        (pcn.Schedule(2, 0, 1), [0, 1]),
        (pcn.Schedule(2, 0, 1, order=[7, 3, 5]), [3, 7]),
        (pcn.Schedule.untruncated(), list(range(12))),
    ],
)
def test_only_active_modes_leave_the_prior(model, schedule, active):
    step = pcn.PCN_MV(model=model, schedule=schedule)
    sample(model, step, draws=1, tune=100)
    assert np.flatnonzero(step.reference.variances != 1).tolist() == active
    assert np.flatnonzero(step.reference.mean).tolist() == active


def test_a_learnt_reference_serves_a_new_step():
    case = harness.conjugate()
    step = pcn.PCN_MV(model=case.model)
    with pytest.raises(RuntimeError, match="cores=1"):
        _ = step.reference
    sample(case.model, step, draws=1, tune=60)
    fixed = partial(pcn.PCN_MV, reference=step.reference, adaptation="fixed", beta=1)
    assert check(case, fixed, tune=0).sample_stats["acceptance_rate"].mean() > 0.95
    check(case, partial(pcn.InfHMC, reference=step.reference, adaptation="fixed"))
    check(case, partial(pcn.PCNL_V, reference=step.reference, adaptation="moments"))


def test_substeps_follow_the_mixing_and_are_logged(model, caplog):
    with caplog.at_level(logging.INFO, logger="pymc"):
        slow, fast = (sample(model, step(model=model), draws=5) for step in (pcn.PCN, pcn.PCN_MV))
    substeps = int(slow.sample_stats["n_evals"][0, -1])
    assert substeps > 2 * fast.sample_stats["n_evals"][0, -1]
    assert f"PCN: {substeps} substeps" in caplog.text


def test_a_poor_low_rank_reference_gives_way_to_a_diagonal_one(monkeypatch, caplog):
    """Far more modes are informed than the rank may hold."""
    monkeypatch.setattr("pymc_pcn.tuning.field.curvature.MAX_RANK", 2)
    y = np.random.default_rng(0).normal(size=300)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", shape=300), 0.5, observed=y)
    case = Case(model, {"x": (0.8 * y, np.full(300, 0.2))})
    with caplog.at_level(logging.INFO, logger="pymc"):
        check(case, pcn.PCN_MV, tune=1000, draws=1000, least_ess=50)
    assert "falling back to a diagonal" in caplog.text


@pytest.mark.parametrize("step", [pcn.PCN, pcn.PCNL_V, pcn.InfHMC])
def test_nan_at_a_proposal_is_a_counted_rejection(step):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("root", pt.log(x + 0.5))
    grid = np.linspace(-0.5, 8, 20001)[1:]
    truth = harness.weighted_moments(grid[:, None], np.log(grid + 0.5) - grid**2 / 2)
    with pytest.warns(RuntimeWarning, match="not finite"):
        idata = check(Case(model, {"x": truth}, may_fail=True), step)
    assert idata.sample_stats["n_failed"].sum() > 0


@pytest.mark.parametrize(
    ("term", "cause"),
    [(lambda x: pt.log(x - 2), "potential"), (lambda x: pt.sqrt(x - 1), "gradient")],
)
def test_a_bad_starting_point_is_an_error(term, cause):
    with pm.Model() as model:
        pm.Potential("bad", term(pm.Normal("x")))
    with pytest.raises(ValueError, match=f"starting point: the {cause}.*initvals"):
        sample(model, pcn.PCNL(model=model), initvals={"x": 1.0})


def test_variables_that_a_step_cannot_take():
    with pm.Model():
        scale, count = pm.HalfNormal("scale"), pm.Poisson("count", 2)
        with pytest.raises(ValueError, match="no Gaussian variable"):
            pcn.PCN()
        x = pm.Normal("x")
        ordered = pm.Normal("o", [0, 1], transform=pm.distributions.transforms.ordered)
        y = pm.Normal("y", x + count, scale, observed=1)
        for keywords, message in [
            ({"vars": [scale]}, "'scale' in `vars` is not Gaussian"),
            ({"vars": [ordered]}, "'o' in `vars` has a transform"),
            ({"vars": [y]}, "not a free variable"),
            ({"hyper": [count]}, "discrete"),
            ({"vars": [x], "hyper": [x]}, "in both"),
        ]:
            with pytest.raises(ValueError, match=message):
                pcn.PCN_MV(**keywords)


@pytest.mark.parametrize(
    ("step", "keywords", "message"),
    [
        (pcn.PCN, {"adaptation": "moments"}, "adaptation"),
        (pcn.PCNL, {"hyper": []}, "hyper"),
        (pcn.PCN_MV, {"step_size": 1}, "step_size"),
        (pcn.PCN_MV, {"finite_differences": 3}, "does not apply"),
        (pcn.PCN, {"blocked": False}, "needs `vars`"),
        (pcn.PCN, {"beta": 1.5}, r"\(0, 1\]"),
        (pcn.PCN, {"beta": np.nan}, r"\(0, 1\]"),
        (pcn.PCN, {"target_accept": 1}, "target_accept"),
        (pcn.PCN, {"substeps": 2.5}, "substeps"),
        (pcn.PCN_MV, {"adaptation": "full"}, "Choose one of"),
        (pcn.PCN_MV, {"adaptation": "fixed"}, "needs a `reference`"),
        (pcn.PCN_MV, {"schedule": (1, 1, 1)}, "Schedule"),
        (pcn.PCN_MV, {"schedule": pcn.Schedule(1, 1, 1), "adaptation": "low_rank"}, "not apply"),
        (pcn.PCN_MV, {"schedule": pcn.Schedule(1, 1, 1, order=[12])}, "has 12 modes"),
        (pcn.PCN_MV, {"reference": pcn.Reference([0], [1])}, "12 coefficients"),
        (pcn.PCN_MV, {"reference": pcn.Reference(X, -X)}, "positive"),
        (pcn.PCN_MV, {"reference": pcn.Reference(X, [1], [X])}, "orthonormal"),
    ],
)
def test_bad_keywords(model, step, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        step(model=model, **keywords)


@pytest.mark.parametrize("keywords", [{"every": 0}, {"start": 1.5}, {"order": [1, 1]}])
def test_bad_schedules(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        pcn.Schedule(**{"start": 1, "add": 1, "every": 1} | keywords)


def test_a_step_pickles_after_its_block_was_resized():
    with pm.Model(coords={"i": range(3)}) as model:
        y = pm.Data("data", np.zeros(3), dims="i")
        pm.Normal("y", pm.Normal("x", 0, 2, dims="i"), observed=y, dims="i")
        step = pcn.PCN(**harness.PYTHON_ROUTE)
        pm.set_data({"data": np.zeros(5)}, coords={"i": range(5)})
    point, _ = cloudpickle.loads(cloudpickle.dumps(step)).step(model.initial_point())
    assert point["x"].shape == (5,)

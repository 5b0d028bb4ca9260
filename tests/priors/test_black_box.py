"""Forward models in NumPy: what they cost, and how they may misbehave."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_pcn as pcn
from tests import harness
from tests.harness import sample, table

BASIS = pcn.DenseBasis(pm.gp.cov.Matern32(1, ls=0.3), np.linspace(0, 1, 10))
Y = np.linspace(0.5, 3, 10)


class Solver:
    def __init__(self):
        self.calls = 0

    def __call__(self, f):
        self.calls += 1
        return np.cumsum(np.exp(f)) / 3


def inversion(solve, noise=lambda: 0.1, shape=10, **keywords):
    with pm.Model() as model:
        f = pcn.KLPrior("f", BASIS)
        pm.Normal("y", pcn.black_box(solve, shape, **keywords)(f), noise(), observed=Y)
    return model


def total(idata, stat):
    return int(idata.warmup_sample_stats[stat].sum() + idata.sample_stats[stat].sum())


@pytest.mark.parametrize(
    "step", [partial(pcn.PCN, substeps=3), partial(pcn.PCN_MV, substeps=3, adaptation="moments")]
)
def test_one_solve_for_each_proposal(step):
    model = inversion(solver := Solver())
    idata = sample(model, step(model=model), draws=50, tune=60, discard_tuned_samples=False)
    assert solver.calls == total(idata, "n_evals") == 1 + 3 * 110


@pytest.mark.parametrize("step", [pcn.PCN_MV, partial(pcn.PCNL_V, finite_differences=4)])
def test_n_evals_counts_every_solve_of_tuning(step):
    model = inversion(solver := Solver())
    idata = sample(model, step(model=model), draws=20, tune=110, discard_tuned_samples=False)
    assert solver.calls == total(idata, "n_evals")


def test_a_new_noise_level_needs_no_solve():
    model = inversion(solver := Solver(), noise=lambda: pm.HalfNormal("noise"))
    for keywords in ({"hyper": []}, {"hyper": ["noise"]}):
        step = pcn.PCN_MV(model=model, substeps=1, adaptation="moments", **keywords)
        point, solver.calls = model.initial_point(), 0
        for log_noise in np.linspace(-1, 0, 20):
            point, [stats] = step.step(point | {"noise_log__": np.array(log_noise)})
        assert solver.calls == 21
        assert stats["potential"] == pytest.approx(
            -model.compile_logp(model["y"], mode="FAST_COMPILE")(point)
        )


def test_linearising_the_solver_beats_the_prior_by_far():
    model = inversion(Solver(), noise=lambda: 0.03)
    rates = []
    for step in (pcn.PCN, pcn.PCN_MV):
        idata = sample(model, step(model=model), draws=400, tune=400)
        size = harness.effective_size(table(idata, "f"))
        rates.append(np.median(size) / int(idata.sample_stats["n_evals"].sum()))
    assert rates[1] > 10 * rates[0]


def test_a_solver_may_overwrite_its_argument_and_reuse_its_buffer():
    buffer = np.empty(10)

    def careless(f):
        buffer[:] = Solver()(f)
        f[:] = np.nan
        return buffer

    runs = [
        table(sample(model, pcn.PCN_MV(model=model), draws=20, tune=60), "f")
        for model in (inversion(Solver()), inversion(careless))
    ]
    np.testing.assert_array_equal(*runs)


@pytest.mark.slow
def test_a_lambda_with_a_closure_works_under_spawn():
    scale = 3
    model = inversion(lambda f: np.cumsum(np.exp(f)) / scale)
    run = partial(sample, model, pcn.PCN_MV(model=model), draws=20, tune=60, chains=2)
    np.testing.assert_allclose(table(run(cores=2, mp_ctx="spawn"), "f"), table(run(), "f"))


def failing(error):
    def solve(f):
        if f[0] > 0.2:
            raise error
        return Solver()(f)

    return solve


def test_only_recoverable_exceptions_are_rejections():
    model = inversion(failing(KeyError("typo")))
    with pytest.raises(KeyError, match="typo") as raised:
        sample(model, pcn.PCN(model=model))
    assert raised.traceback[-1].name == "solve"
    model = inversion(failing(KeyError("diverged")), recoverable=KeyError)
    with pytest.warns(RuntimeWarning, match="diverged"):
        idata = sample(model, pcn.PCN(model=model), draws=50, tune=50)
    assert table(idata, "f")[..., 0].max() <= 0.2


def test_a_failure_at_the_start_names_its_cause():
    model = inversion(lambda f: np.linalg.inv(np.diag(f * (abs(f) < 0.5)))[0])
    with pytest.raises(ValueError, match=r"starting point.*Singular"):
        sample(model, pcn.PCN(model=model), initvals={"f_coeffs": np.ones(10)})


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda f: f[:4], r"shape \(4,\), where \(10,\)"),
        (lambda f: None, "returned None"),
        (lambda f: (f, f[0]), "For several arrays"),
    ],
)
def test_a_wrong_output_is_named(solve, message):
    model = inversion(solve)
    with pytest.raises((TypeError, ValueError), match=message):
        sample(model, pcn.PCN(model=model))


@pytest.mark.parametrize(
    "step",
    [pcn.PCNL, pcn.PCNL_V, pcn.AuxMarginal, pcn.InfHMC, partial(pcn.PCN_MV, adaptation="fisher")],
)
def test_a_gradient_sampler_needs_a_gradient(step):
    with pytest.raises(ValueError, match=r"has none.*vjp"):
        step(model=inversion(Solver()))


def test_moments_never_call_the_gradient():
    model = inversion(Solver(), vjp=lambda f, cotangent: pytest.fail("the gradient was called"))
    idata = sample(model, pcn.PCN_MV(model=model, adaptation="moments"), draws=5, tune=110)
    assert table(idata, "f").std() > 0


@pytest.mark.filterwarnings("error")
def test_several_arguments_and_their_gradients_in_any_backend():
    box = pcn.black_box(lambda x, a: a * x**2, 3, vjp=lambda x, a, g: (2 * a * x * g, g @ x**2))
    x, a = pt.dvector("x"), pt.dscalar("a")
    for mode in ("FAST_COMPILE", "NUMBA"):
        function = pytensor.function([x, a], pt.grad(box(x, a).sum(), [x, a]), mode=mode)
        in_x, in_a = function(np.arange(3.0), 2.0)
        assert in_x.tolist() == [0, 4, 8] and in_a == 5


def test_a_users_own_op_is_treated_as_a_solver():
    solve = wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])(lambda f: f[::2] * 1.0)
    with pm.Model() as model:
        pm.Normal("y", solve(pt.specify_shape(pcn.KLPrior("f", BASIS), None)), 0.7, observed=Y[:5])
    prior = harness.matern(np.linspace(0, 1, 10), 1.5, 0.3)
    truth = harness.linear_posterior(np.zeros(10), prior, np.eye(10)[::2], Y[:5], 0.7)
    harness.check(harness.Case(model, {"f": truth}), pcn.PCN_MV, draws=1500, least_ess=100)


@pytest.mark.parametrize(
    "keywords",
    [
        *({"fn": 3}, {"shape": 2.5}, {"shape": -1}, {"shape": [(2,), (0,)]}),
        *({"recoverable": ["oops"]}, {"coarse": "auto"}, {"jacobian": np.eye(3)}, {"executor": 4}),
    ],
)
def test_bad_arguments(keywords):
    with pytest.raises((TypeError, ValueError), match=next(iter(keywords))):
        pcn.black_box(**{"fn": np.exp, "shape": 3} | keywords)


def masked(u):
    return np.ma.masked_equal([u[0], -9999], -9999)


@pytest.mark.parametrize(
    ("solve", "shape", "expected"),
    [
        (masked, 2, [1, np.nan]),
        (lambda u: masked(u.astype(int)), 2, [1, np.nan]),
        (lambda u: [[masked(u)], (u,)], (2, 1, 2), [1, np.nan, 1, 2]),
        (lambda u: (masked(u), np.ma.masked), [(2,), ()], [1, np.nan, np.nan]),
        (lambda u: np.ma.masked, [(2,), ()], [np.nan] * 3),
    ],
)
def test_masked_is_nan(solve, shape, expected):
    u, inputs = pt.dvector(), [np.array([1.0, 2])]
    with ThreadPoolExecutor(1) as executor:
        box = pcn.black_box(solve, shape, coarse=solve, executor=executor)
        node = box.make_node(u)
        direct = pytensor.function([u], node.outputs, mode="FAST_COMPILE")(*inputs)
        for found in (direct, box.solve_coarse(node, inputs), *box.solve_all(node, [inputs] * 2)):
            np.testing.assert_array_equal(np.concatenate(found, None), expected)


def test_masked_derivatives_are_nan():
    u, at = pt.dvector(), np.array([1.0, 2])
    box = pcn.black_box(np.sum, (), vjp=lambda u, _: masked(u), jacobian=masked)
    gradient = pt.grad(box(u), u).eval({u: at}, mode="FAST_COMPILE")
    np.testing.assert_array_equal([gradient, box.jacobians([at])[0][0]], [[1, np.nan]] * 2)


def test_a_masked_matrix_is_refused():
    matrix = np.ma.masked_equal([[1, 9], [9, 1]], 9)
    for given in (matrix, list(matrix)):
        with pm.Model():
            for declare in (partial(pcn.Besag, sigma=1), partial(pcn.GMRF, "x")):
                with pytest.raises(ValueError, match="masked value counts as NaN"):
                    declare(given)

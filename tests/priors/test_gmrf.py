"""`GMRF` and its precisions, against dense linear algebra."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import skfem
from scipy import sparse, special, stats
from skfem.models import laplace, mass

import pymc_pcn as pcn
from pymc_pcn.markov import pencil
from pymc_pcn.priors.precisions import parts_of
from tests.harness import PYTHON_ROUTE, assert_moments, check, sample
from tests.reading.gaussian_laws import PIECES, PRIORS, W, case_of, laplacian, model_of

NAMES = ["GMRF", "SPDE", "Besag", "second-order walk", "cyclic walk", "space and time"]
FAST = {"mode": "FAST_COMPILE"}


def dense_logp(name, s, x):
    mean, basis, precision, _ = PRIORS[name][1](s)
    return stats.multivariate_normal.logpdf((x - mean) @ basis, cov=np.linalg.inv(precision))


@pytest.mark.parametrize("name", NAMES)
def test_density_gradient_and_draws(name):
    with pm.Model():
        s = pm.Data("s", np.float64(0.6))
        field = PRIORS[name][0](s)
    mean, basis, precision, _ = PRIORS[name][1](0.6)
    draws = pm.draw(field, 1500, random_seed=1, **FAST).reshape(1, 1500, -1)
    assert_moments(draws, mean + 0 * basis[:, 0], basis @ np.linalg.solve(precision, basis.T))
    np.testing.assert_allclose((draws - mean) @ basis @ basis.T, draws - mean, atol=1e-9)

    value, x = field.type(), draws[0, 0]
    logp = pm.logp(field, value)
    evaluate = pytensor.function([value], [logp, *pt.grad(logp, [value, s])], **FAST)
    found, in_value, in_s = evaluate(x.reshape(field.type.shape))
    assert found == pytest.approx(dense_logp(name, 0.6, x))
    np.testing.assert_allclose(in_value.ravel() @ basis, -(x - mean) @ basis @ precision, atol=1e-7)
    slope = (dense_logp(name, 0.6 + 1e-5, x) - dense_logp(name, 0.6 - 1e-5, x)) / 2e-5
    assert in_s == pytest.approx(slope, rel=1e-4)
    is_constrained = basis.shape[1] < len(basis)
    assert (evaluate(x.reshape(field.type.shape) + 1)[0] == -np.inf) == is_constrained


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SPDE", "Besag"])
def test_nuts_samples_it(name):
    case = case_of(name, True)
    idata = sample(case.model, pm.NUTS(model=case.model), draws=2000)
    for variable, (mean, variance) in case.truth.items():
        assert_moments(idata.posterior[variable].values.reshape(1, 2000, -1), mean, variance, 100)


@pytest.mark.slow
def test_the_compiled_route():
    check(case_of("space and time", True), pcn.auto, draws=1000)


def unit_square(n):
    basis = skfem.Basis(
        skfem.MeshTri.init_tensor(*[np.linspace(0, 1, n)] * 2), skfem.ElementTriP1()
    )
    return basis, laplace.assemble(basis), mass.assemble(basis)


def test_an_spde_field_is_matern():
    basis, *matrices = unit_square(81)
    lattice, parameters = parts_of(pcn.SPDE(*matrices, dim=2, ls=0.1, variance=3))
    scale, weights = (x.eval(**FAST) for x in parameters)
    r = np.linalg.norm(basis.doflocs.T - 0.5, axis=1)
    stage = lattice.pencil.stage(weights, r.shape)
    covariances = scale**2 * stage.apply(stage.adjoint(1.0 * (r < 1e-9)))
    t = np.maximum(np.sqrt(2) * r / 0.1, 1e-9)
    np.testing.assert_allclose(covariances, 3 * t * special.k1(t), atol=0.1)


def test_prediction_and_plots_on_a_mesh():
    basis, *matrices = unit_square(5)
    with pm.Model() as model:
        f = pcn.GMRF("f", pcn.SPDE(*matrices, dim=2, ls=0.5), mean=1)
        pm.Normal("y", f[:3], 0.1, observed=[1, 2, 3])
        idata = sample(model, pcn.auto(**PYTHON_ROUTE), draws=5, tune=5)
        probes = basis.probes(np.array([[0.1, 0.6], [0.3, 0.9]]))
        pcn.conditional("new", f, probes)
        new = pm.sample_posterior_predictive(
            idata, var_names=["new"], progressbar=False, **PYTHON_ROUTE
        )
        with pytest.raises(TypeError, match="matrix that interpolates"):
            pcn.conditional("other", f, np.zeros((2, 2)))
    expected = idata.posterior["f"].values @ probes.toarray().T
    np.testing.assert_allclose(new.posterior_predictive["new"], expected)
    axes = pcn.plot_field(idata, points=basis.doflocs.T, triangles=basis.mesh.t.T)
    assert axes[0].get_title() == "f: mean"


NAMED = pd.DataFrame(PIECES, index=list("abcdefgh"), columns=list("abcdefgh"))


@pytest.mark.parametrize(
    "given",
    [
        *(PIECES > 0, PIECES.astype("uint8"), PIECES.tolist(), PIECES + np.eye(8)),
        *(sparse.coo_matrix(PIECES > 0), sparse.lil_array(PIECES), NAMED > 0, NAMED.iloc[:, ::-1]),
    ],
)
def test_every_form_of_adjacency_gives_the_same_field(given):
    def draw(adjacency):
        with pm.Model():
            return pm.draw(pcn.GMRF("x", pcn.Besag(adjacency, 1)), random_seed=1, **FAST)

    np.testing.assert_array_equal(draw(given), draw(PIECES))


@pytest.mark.filterwarnings("error")
def test_an_overflowing_precision_has_no_density_and_prints_no_warning():
    family = pencil.Pencil([sparse.eye_array(3).tocsr(), sparse.csr_array(np.ones((3, 3)))])
    found = pencil.LogDeterminant(family)(np.array([np.inf, 1.0])).eval(mode="FAST_COMPILE")
    assert not np.isfinite(found)


def test_a_long_walk_is_scaled_without_rounding():
    """Its variances tend to a limit in proportion to n³."""
    scales = [parts_of(pcn.RandomWalk(n, 2, 1))[1][0].eval(**FAST) * n**1.5 for n in (2000, 20000)]
    assert scales[1] == pytest.approx(scales[0], rel=1e-3)


BAD = {
    "not symmetric.*both ways": lambda: pcn.Besag(np.triu(W), 1),
    "negative entries": lambda: pcn.Besag(laplacian(W), 1),
    "NaN": lambda: pcn.Besag(np.where(W, 1, np.nan), 1),
    "square": lambda: pcn.Besag(W[1:], 1),
    "positive number": lambda: pcn.Besag(W, -1),
    "1 or 2": lambda: pcn.RandomWalk(9, 3, 1),
    "more points": lambda: pcn.RandomWalk(2, 2, 1),
    "1, 2 or 3": lambda: pcn.SPDE(laplacian(W), np.eye(7), dim=4, ls=1),
    "stiffness matrix first": lambda: pcn.SPDE(np.eye(7), laplacian(W), dim=1, ls=1),
    "not positive definite.*signs": lambda: sparse.csr_array(np.eye(7) - W),
    "not positive definite.*Besag": lambda: [
        (pm.HalfNormal("w"), sparse.csr_array(0.3 * laplacian(W)))
    ],
    "its transpose": lambda: sparse.csr_array(np.tri(3)),
    "one size": lambda: [(1, sparse.eye(2)), (1, sparse.eye(3))],
    "pairs": lambda: [(1, sparse.eye(2)), sparse.eye(2)],
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_and_leaves_no_variable(message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=message):
        pcn.GMRF("x", BAD[message]())
    assert "x" not in model.named_vars


def test_a_factor_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(pencil, "memory_limit", lambda: 2**20)
    links = sparse.random_array((2000, 2000), density=0.003, random_state=0)
    with pm.Model(), pytest.raises(MemoryError, match=r"2,000 nodes is too large.*fewer"):
        pcn.GMRF("x", links + links.T + 50 * sparse.eye_array(2000))


@pytest.mark.parametrize("name", ["space and time", "ICAR in pieces", "AR(1)"])
def test_a_copy_of_a_step_goes_on_as_it_would(name):
    model = model_of(name, True)[0]
    step, point = pcn.auto(model=model, rng=0, **PYTHON_ROUTE), model.initial_point()
    for _ in range(30):
        point, _ = step.step(point)
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    np.testing.assert_equal(copy.step(point), step.step(point))


@pytest.mark.slow
def test_a_run_resumes_in_other_processes_bit_for_bit(tmp_path):
    def run(draws, **keywords):
        model = model_of("Besag", True)[0]
        step = pcn.auto(model=model, **PYTHON_ROUTE)
        options = {"tune": 60, "chains": 2, "random_seed": 1, "quiet": True, **PYTHON_ROUTE}
        return (
            pcn.sample(draws, model=model, step=step, **options, **keywords).posterior["x"].values
        )

    run(5, cores=1, checkpoint=tmp_path)
    resumed = run(10, cores=2, mp_ctx="spawn", checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed, run(10, cores=1))

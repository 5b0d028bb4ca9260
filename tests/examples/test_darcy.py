import pickle

import numpy as np
import pytest
from scipy import stats

from examples import darcy


@pytest.fixture(scope="module")
def problem():
    return darcy.make_problem(0)


@pytest.mark.parametrize("columns", [34, 9])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # FiPy's use of NumPy
def test_solver_matches_fipy(problem, columns):
    import fipy

    truth, source = problem.truth[:, :columns], problem.source[:, :columns]
    mesh = fipy.Grid2D(nx=columns, ny=34, dx=1 / columns, dy=1 / 34)
    p = fipy.CellVariable(mesh=mesh)
    p.constrain(0.0, mesh.exteriorFaces)
    conductivity = fipy.CellVariable(mesh=mesh, value=np.exp(truth).ravel())
    g = fipy.CellVariable(mesh=mesh, value=source.ravel())
    (fipy.DiffusionTerm(coeff=conductivity) == g).solve(var=p, solver=fipy.LinearLUSolver())
    np.testing.assert_allclose(darcy.pressure(truth, source).ravel(), p.value, rtol=1e-9)


def test_problem_has_the_papers_settings(problem):
    assert problem.truth.shape == (34, 34)
    assert len(set(problem.indices)) == 500
    solve = pickle.loads(pickle.dumps(problem.solve))
    assert np.std(problem.data - solve(problem.truth)) == pytest.approx(0.01, rel=0.15)


def test_model_density(problem):
    coeffs = np.random.default_rng(1).normal(size=4225)
    predicted = problem.solve(darcy.prior_basis().apply(coeffs))
    expected = (
        stats.norm.logpdf(coeffs).sum() + stats.norm.logpdf(problem.data, predicted, 0.01).sum()
    )
    logp = darcy.build_model(problem).compile_logp(mode="FAST_COMPILE")
    assert logp({"f_coeffs": coeffs}) == pytest.approx(expected)


@pytest.mark.slow
def test_example_improves_on_the_prior_mean(capsys):
    darcy.main(["--draws", "200", "--tune", "500", "--chains", "1"])
    lines = capsys.readouterr().out.splitlines()
    prior, posterior = (float(line.split()[-1]) for line in lines if line.startswith("RMS"))
    assert posterior < prior

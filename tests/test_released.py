"""A program written against the first release. Nothing here may be changed to make it pass."""

import inspect
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from scipy import sparse

import pymc_pcn as pcn

STEP = "vars beta target_accept substeps adapt_after_tuning finite_differences model rng "
STEP += "initial_point compile_kwargs blocked"
ADAPTIVE = STEP + " hyper adaptation schedule reference"
GRID = "cov shape bounds padding tolerance"
KEYWORDS = {
    **dict.fromkeys(["PCN", "PCNL", "AuxMarginal"], STEP),
    **dict.fromkeys(["PCN_MV", "PCNL_V", "InfHMC"], ADAPTIVE),
    **dict.fromkeys(["CirculantBasis", "DNABasis"], GRID),
    "DenseBasis": "cov X weights rank",
    "MatrixBasis": "vectors eigenvalues",
    "MeshBasis": "stiffness mass dim nu ls variance rank",
    "Matern": "input_dim nu ls ls_inv active_dims",
    "KLPrior": "name basis mean dims",
    "conditional": "name field Xnew mean dims",
    "black_box": "fn shape vjp recoverable",
    "Reference": "mean variances directions",
    "Schedule": "start add every order",
    "health": "idata",
    "plot_field": "idata var_name points triangles coords transform prob group ax",
    "plot_modes": "idata var_name max_modes ax",
    "plot_tuning": "idata ax",
    "sample": "draws tune step chains random_seed checkpoint executor checkpoint_interval "
    "var_names moments cores blas_cores mp_ctx initvals progressbar quiet discard_tuned_samples "
    "compute_convergence_checks idata_kwargs compile_kwargs model",
}
STATS = {"acceptance_rate", "beta", "potential", "n_active", "n_evals", "n_failed"}
QUIET = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
X = np.linspace(0, 1, 8)


@pytest.mark.parametrize("name", KEYWORDS)
def test_every_name_takes_its_keywords(name):
    assert name in pcn.__all__ and name in dir(pcn)
    parameters = inspect.signature(getattr(pcn, name)).parameters
    keywords = KEYWORDS[name].split()
    assert set(keywords) <= set(parameters)
    positional = [n for n, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert positional == keywords[: len(positional)]


def test_the_documented_paths_need_only_the_packages_import():
    script = (
        "import pymc_pcn as p; from pymc_pcn import *; "
        "assert issubclass(p.runs.CheckpointError, ValueError); "
        "assert issubclass(DenseBasis, p.bases.base.Basis); "
        "assert issubclass(PCN, p.steps.families.PriorStep); "
        "assert issubclass(InfHMC, p.steps.families.AdaptiveStep)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_members_of_every_basis():
    cov, line = pcn.Matern(1, 2.5, ls=0.3), sparse.diags([-1.0, 2, -1], [-1, 0, 1], (8, 8))
    grids = [
        kind(cov, 8, bounds=[(0, 1)], tolerance=1) for kind in (pcn.DNABasis, pcn.CirculantBasis)
    ]
    mesh = pcn.MeshBasis(line, sparse.eye(8), dim=1, nu=1.5, ls=2.0, variance=2.0, rank=4)
    for basis in (pcn.DenseBasis(cov, X, rank=5), pcn.MatrixBasis(np.eye(8), 1 + X), mesh, *grids):
        field = basis.apply(np.ones(basis.n_modes))
        assert field.shape == basis.shape == (8,) and basis.is_fixed
        assert basis.adjoint(field).shape == basis.eigenvalues.shape
    assert all(grid.points.shape == (8, 1) and grid.covariance_error < 1 for grid in grids)


@pytest.mark.parametrize("is_random", [False, True])
def test_a_whole_analysis(is_random, tmp_path):
    with pm.Model():
        ell = pm.LogNormal("ell", -1, 0.3) if is_random else 0.4
        f = pcn.KLPrior("f", pcn.DenseBasis(pcn.Matern(1, 1.5, ls=ell), X), mean=1.0)
        pm.Poisson("y", pm.math.exp(f), observed=np.arange(8))
        step = pcn.PCN_MV([f], hyper=[ell] * is_random, substeps=1, **PYTHON)
        idata = pm.sample(100, tune=60, step=step, discard_tuned_samples=False, **QUIET)
        reference = step.reference
        rank = reference.variances.size
        assert reference.directions.shape == (rank, 8) and reference.marginal_variances.min() < 0.9
        given = pcn.Reference(reference.mean, reference.variances, reference.directions)
        fixed = pcn.InfHMC(reference=given, adaptation="fixed", **PYTHON)
        stored = pcn.sample(10, tune=5, step=fixed, checkpoint=tmp_path, moments=["f"], **QUIET)
        with pytest.raises(pcn.runs.CheckpointError):
            pcn.sample(10, tune=6, step=fixed, checkpoint=tmp_path, moments=["f"], **QUIET)
        paper = pcn.PCNL_V(schedule=pcn.Schedule.untruncated(), adaptation="fisher", **PYTHON)
        assert pm.sample(5, tune=5, step=paper, **QUIET).sample_stats["n_active"].min() == 8
        pcn.conditional("g", f, [0.5, 0.6])
        new = pm.sample_posterior_predictive(idata, var_names=["g"], progressbar=False, **PYTHON)
    assert new.posterior_predictive["g"].shape == (1, 100, 2)
    assert set(idata.sample_stats) >= STATS and set(stored.sample_stats) >= STATS
    assert set(stored.posterior_moments.data_vars) == {"f_mean", "f_sd", "f_chain_mean"}
    report = pcn.health(idata)
    assert isinstance(report.not_checked, list)
    assert all(finding.kind and finding.problem and finding.remedy for finding in report.findings)
    assert pcn.plot_field(idata, points=X).lines and pcn.plot_modes(idata).get_title()
    assert len(pcn.plot_tuning(idata)) == 3

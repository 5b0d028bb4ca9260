"""Infer a conductivity from 500 noisy pressures, through a solver that has no gradient.

This is the Darcy problem of Wallin and Vadlamani, with the settings of their appendix:
``∇·(exp(f) ∇p) = g`` on the unit square and ``p = 0`` on its boundary, by 34×34 finite volumes.
The log-conductivity ``f`` has a Matérn prior with 4,225 DNA coefficients, and each DNA node
gives the value of one cell.

    python -m examples.darcy
"""

import argparse
from dataclasses import dataclass

import arviz as az
import numpy as np
import pymc as pm
from scipy.linalg import solveh_banded

import pymc_pcn as pcn

SHAPE = (34, 34)
N_OBSERVATIONS = 500
NOISE = 0.01


def prior_basis() -> pcn.DNABasis:
    """Return the prior of the log-conductivity."""
    return pcn.DNABasis(0.35 * pcn.Matern(2, nu=2.1, ls=0.3), SHAPE)


def pressure(log_conductivity: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Solve for the pressure at the cell centres, by a banded Cholesky factorisation.

    The scheme is FiPy's default: a face has the arithmetic mean of its two cells' conductivities.
    """
    rows, columns = source.shape
    with np.errstate(over="raise"):
        k = np.exp(np.asarray(log_conductivity, dtype=float))
    down = (k[:-1] + k[1:]) * (rows**2 / 2)
    across = (k[:, :-1] + k[:, 1:]) * (columns**2 / 2)

    # Each cell's column of the lower band. This layout is the one that LAPACK reads in place.
    band = np.zeros((rows, columns, columns + 1))
    band[:, :-1, 1] = -across
    band[:-1, :, columns] = -down
    diagonal = band[..., 0]
    diagonal[:-1] += down
    diagonal[1:] += down
    diagonal[:, :-1] += across
    diagonal[:, 1:] += across
    # The boundary is half a cell away from the outermost centres.
    diagonal[[0, -1]] += 2 * rows**2 * k[[0, -1]]
    diagonal[:, [0, -1]] += 2 * columns**2 * k[:, [0, -1]]

    matrix = band.reshape(rows * columns, -1).T
    solution = solveh_banded(
        matrix, -source.ravel(), lower=True, overwrite_ab=True, check_finite=False
    )
    return solution.reshape(rows, columns)


@dataclass(frozen=True)
class Solver:
    """The forward model, from log-conductivity to the pressure in the observed cells."""

    source: np.ndarray
    indices: np.ndarray

    def __call__(self, log_conductivity: np.ndarray) -> np.ndarray:
        return pressure(log_conductivity, self.source).ravel()[self.indices]


@dataclass(frozen=True)
class Problem:
    """One synthetic data set. `truth` is a log-conductivity; `indices` count flattened cells."""

    truth: np.ndarray
    source: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    solve: Solver


def make_problem(seed: int = 0) -> Problem:
    """Draw the true field, the source, the observed cells and the noise."""
    rng = np.random.default_rng(seed)
    prior = prior_basis()
    truth = prior.apply(rng.standard_normal(prior.n_modes))
    log_source = pcn.DNABasis(0.12 * pcn.Matern(2, nu=5.1, ls=0.2), SHAPE)
    source = np.exp(log_source.apply(rng.standard_normal(log_source.n_modes)))
    indices = rng.choice(truth.size, N_OBSERVATIONS, replace=False)
    solve = Solver(source, indices)
    data = solve(truth) + NOISE * rng.standard_normal(N_OBSERVATIONS)
    return Problem(truth, source, indices, data, solve)


def build_model(problem: Problem) -> pm.Model:
    """Return the posterior of the log-conductivity ``f``."""
    with pm.Model() as model:
        f = pcn.KLPrior("f", prior_basis())
        predicted = pcn.black_box(problem.solve, shape=N_OBSERVATIONS)(f)
        pm.Normal("y", predicted, NOISE, observed=problem.data)
    return model


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--tune", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    problem = make_problem(args.seed)
    with build_model(problem):
        idata = pm.sample(
            args.draws,
            tune=args.tune,
            chains=args.chains,
            step=pcn.PCN_MV(),
            random_seed=args.seed,
            compute_convergence_checks=False,  # slow for thousands of values; see the summary
        )

    leading = idata.posterior["f_coeffs"][..., :8]
    print(az.summary(leading.to_dataset()))
    estimate = idata.posterior["f"].mean(("chain", "draw")).to_numpy()
    print(f"RMS error of the prior mean:     {np.sqrt(np.mean(problem.truth**2)):.3f}")
    print(
        f"RMS error of the posterior mean: {np.sqrt(np.mean((estimate - problem.truth) ** 2)):.3f}"
    )
    print(f"Solves after tuning:             {int(idata.sample_stats['n_evals'].sum()):,}")


if __name__ == "__main__":
    main()

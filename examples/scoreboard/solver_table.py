"""The solvers' table: ESS for 1,000 solves after tuning, by us and by tinyDA."""

from collections.abc import Callable, Iterator
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

import pymc_pcn as pcn
from examples.benchmarks.measure import Result, number
from examples.scoreboard import solvers
from examples.scoreboard.score import MOST_RHAT

CHAINS = 2
SUBCHAIN = 20  # of tinyDA
HEADER = ["Model", "Sampler", "`coarse`", "Median", "Worst", "R-hat", "Tuning", "Solves"]
HEADER += ["Coarse for each"]
# The model, the step, what `coarse` is, and a chain's solves in tuning and, roughly, after it.
ROWS = [
    ("sharp_flow", "PCN_MV", None, 4000, 16_000),
    ("sharp_flow", "PCN_MV", "learn", 4000, 3000),
    ("sharp_flow", "PCN_MV", "solver", 1200, 1000),
    ("sharp_flow", "tinyDA", "solver", 2000, 4000),
    ("mild_flow", "PCN_MV", None, 4000, 3000),
    ("aristoff_bangerth", "PCN_MV", None, 4000, 16_000),
    ("aristoff_bangerth", "PCN_MV", "learn", 4000, 4000),
    ("level_set", "PCN_MV", None, 8000, 40_000),
    ("level_set", "PCN", None, 8000, 40_000),
]


def judged(fields: np.ndarray, n_solves: int, n_coarse: int) -> Result:
    dataset = xr.Dataset({"f": (("chain", "draw", "value"), fields)})
    sizes = 1000 * az.ess(dataset)["f"] / n_solves
    rhat = az.rhat(dataset)["f"].max()
    return {
        **{"median": float(sizes.median()), "worst": float(sizes.min()), "rhat": float(rhat)},
        **{"solves": n_solves, "coarse": n_coarse / n_solves},
    }


def ours(
    name: str, data: str, sampler: str, coarse: str | None, budget: int, n_solves: int
) -> Result:
    model = getattr(solvers, name)(Path(data)).model(coarse)
    substeps = max(n_solves // 2000, 1)
    step = getattr(pcn, sampler)(model=model, tuning_solves=budget, substeps=substeps)
    idata = pm.sample(
        n_solves // substeps, tune=budget // substeps, step=step, model=model, chains=CHAINS,
        cores=1, random_seed=1, progressbar=False, compute_convergence_checks=False,
        var_names=["f"],
    )  # fmt: skip
    counts = [int(idata.sample_stats[stat].sum()) for stat in ("n_evals", "n_coarse_evals")]
    return judged(idata.posterior["f"].values, counts[0], counts[1] * (coarse == "solver"))


def tiny_da(name: str, data: str, budget: int, n_solves: int) -> Result:
    """Adaptive pCN on the coarse solver, with the state-independent error model."""
    import tinyDA as tda
    from scipy import stats

    np.random.seed(1)
    problem, calls = getattr(solvers, name)(Path(data)), {"fine": 0, "coarse": 0}
    matrix = problem.basis.apply(np.eye(problem.basis.n_modes))
    prior = stats.multivariate_normal(np.zeros(len(matrix)), np.eye(len(matrix)))
    noise = problem.noise**2 * np.eye(problem.data.size)

    def level(kind: str, solve: solvers.Solver, likelihood: type) -> object:
        def forward(coeffs: np.ndarray) -> np.ndarray:
            calls[kind] += 1
            return solve(problem.mean + coeffs @ matrix)

        return tda.Posterior(prior, likelihood(problem.data, noise), forward)

    class Proposal(tda.CrankNicolson):
        def make_proposal(self, link: tda.Link) -> np.ndarray:
            """The same law. Its own factorises the identity again for each proposal."""
            kept = np.sqrt(1 - self.scaling**2) * link.parameters
            return kept + self.scaling * np.random.standard_normal(kept.size)

    fields, spent = [], {"fine": 0, "coarse": 0}
    for _ in range(CHAINS):
        levels = (
            level("coarse", problem.coarse, tda.AdaptiveGaussianLogLike),
            level("fine", problem.solve, tda.GaussianLogLike),
        )
        chain = tda.DAChain(
            *levels, Proposal(scaling=0.05, adaptive=True), SUBCHAIN,
            adaptive_error_model="state-independent", store_coarse_chain=False,
        )  # fmt: skip
        chain.sample(budget, progressbar=False)
        before = dict(calls)
        chain.sample(n_solves, progressbar=False)
        spent = {kind: spent[kind] + calls[kind] - before[kind] for kind in calls}
        fields.append([link.parameters @ matrix for link in chain.chain_fine[-n_solves:]])
    return judged(np.array(fields), spent["fine"], spent["coarse"])


def rows(data: Path, call: Callable[..., Result]) -> Iterator[list]:
    """`call` runs a function in a new process."""
    for name, sampler, coarse, *counts in ROWS:
        if sampler == "tinyDA":
            run = call(tiny_da, name, str(data), *counts)
        else:
            run = call(ours, name, str(data), sampler, coarse, *counts)
        cheap = {None: "", "learn": '`"learn"`', "solver": "half resolution"}[coarse]
        rhat = number(run["rhat"]) + ("" if run["rhat"] < MOST_RHAT else ", not converged")
        figures = [run["median"], run["worst"], rhat, counts[0], run["solves"] / CHAINS]
        yield [f"`{name}`", f"`{sampler}`", cheap, *figures, run["coarse"] or ""]

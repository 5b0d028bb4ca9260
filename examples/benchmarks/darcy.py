"""The Darcy problem with no gradient: ESS for each solve, and the sampler's own time."""

import time

import numpy as np

import pymc_pcn as pcn
from examples import darcy
from examples.benchmarks.measure import Result, isolated, table, timed_sample
from examples.diagnostics import effective_size

PCN_SOLVES = 10_000, 50_000  # in tuning, and after it


class TimedSolver:
    def __init__(self, solve: darcy.Solver) -> None:
        self.solve, self.durations = solve, []

    def __call__(self, field: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        pressures = self.solve(field)
        self.durations.append(time.perf_counter() - start)
        return pressures


def summarise(coeffs: np.ndarray, solver: TimedSolver, n_solves: int, seconds: float) -> Result:
    sizes = 1000 * effective_size(coeffs[..., :8]) / n_solves
    solving = sum(solver.durations[-n_solves:])
    return {
        "tuning": len(solver.durations) - n_solves,
        "median": np.median(sizes),
        "minimum": sizes.min(),
        "overhead": (seconds - solving) / solving,
    }


def ours(sampler: str) -> Result:
    problem = darcy.make_problem()
    solver = TimedSolver(problem.solve)
    model = darcy.build_model(darcy.Problem(**vars(problem) | {"solve": solver}))
    if sampler == "PCN":
        step, tune, draws = pcn.PCN(model=model, substeps=20), *(n // 20 for n in PCN_SOLVES)
    else:
        step, tune, draws = pcn.PCN_MV(model=model), 1000, 3000
    run = timed_sample(model, step, draws, tune, var_names=["f_coeffs"])
    n_solves = int(run.idata.sample_stats["n_evals"].sum())
    return summarise(run.idata.posterior["f_coeffs"].values, solver, n_solves, run.seconds)


def cuqipy() -> Result:
    import cuqi

    np.random.seed(1)
    problem, basis = darcy.make_problem(), darcy.prior_basis()
    solver = TimedSolver(problem.solve)
    forward = cuqi.model.Model(
        lambda x: solver(basis.apply(np.asarray(x))), darcy.N_OBSERVATIONS, basis.n_modes
    )
    x = cuqi.distribution.Normal(np.zeros(basis.n_modes), 1.0, name="x")
    y = cuqi.distribution.Gaussian(forward(x), darcy.NOISE**2, name="y")
    posterior = cuqi.distribution.JointDistribution(x, y)(y=problem.data)
    sampler = cuqi.sampler.PCN(posterior, scale=0.1, initial_point=np.zeros(basis.n_modes))
    sampler.warmup(PCN_SOLVES[0], tune_freq=0.01)
    leading, start = [], time.perf_counter()
    for _ in range(PCN_SOLVES[1]):
        sampler.step()
        leading.append(np.array(sampler.current_point[:8]))
    return summarise(np.array(leading), solver, PCN_SOLVES[1], time.perf_counter() - start)


def report(data: str) -> str:
    results = {
        "`PCN_MV`": isolated(ours, "PCN_MV"),
        "`PCN`": isolated(ours, "PCN"),
        "CUQIpy's pCN": isolated(cuqipy),
    }
    baseline = results["`PCN`"]["median"]
    rows = [
        [
            label,
            run["tuning"],
            run["median"],
            run["minimum"],
            run["median"] / baseline,
            run["overhead"],
        ]
        for label, run in results.items()
    ]
    header = ["Sampler", "Solves in tuning", "Median ESS for 1,000 solves", "Minimum"]
    return table([*header, "Over `PCN`", "Own time over the solver's"], rows)

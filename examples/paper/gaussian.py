"""The paper's Gaussian benchmark: truncated adaptation against the exact posterior.

    python -m examples.paper.gaussian [--out DIR]

A Matérn field on 400 points is observed once at each, so the best reference, the oracle, is known.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

import pymc_pcn as pcn
from examples.paper import report
from examples.paper.chains import PAPER_CHAIN, Length, field_ess, run_chain

FULL = Length(102_000, 2_000, 10_000)
QUICK = Length(2_500, 500, 500)
N_POINTS, NOISE = 400, 0.25
NU, KAPPA, JITTER = 1.5, 1.5, 1e-10
LEADING = 16  # the modes that the schedule starts with, on which errors are measured
FULL_STEP = 0.95

FAMILIES = ("pCN_MV", "pCNL_V")
VARIANTS = ("no adaptation", "truncated", "random order", "untruncated", "Fisher", "oracle")
# The paper plots these results, and its text gives only these two figures.
PAPER_FULL_STEP = {("pCN_MV", "truncated"): "about 20,000", ("pCN_MV", "untruncated"): "never"}


@dataclass(frozen=True)
class Result:
    ess: float
    seconds: float
    chunk_rates: np.ndarray
    beta: np.ndarray
    reference: pcn.Reference | None  # the learnt one


Results = dict[tuple[str, str], Result]


def build_model(seed: int) -> tuple[pm.Model, pcn.DenseBasis, pcn.Reference]:
    """Return the model, its basis, and the exact posterior of the whitened coefficients."""
    cov = pcn.Matern(1, nu=NU, ls=np.sqrt(2 * NU) / KAPPA) + pm.gp.cov.WhiteNoise(np.sqrt(JITTER))
    basis = pcn.DenseBasis(cov, np.linspace(0, 1, N_POINTS))
    rng = np.random.default_rng(seed)
    y = basis.apply(rng.standard_normal(basis.n_modes)) + NOISE * rng.standard_normal(N_POINTS)
    with pm.Model() as model:
        pm.Normal("y", pcn.KLPrior("f", basis), NOISE, observed=y)
    variances = 1 / (1 + basis.eigenvalues / NOISE**2)
    return model, basis, pcn.Reference(variances * basis.adjoint(y) / NOISE**2, variances)


def samplers(oracle: pcn.Reference) -> dict[tuple[str, str], Callable[..., Any]]:
    shuffled = np.random.default_rng(42).permutation(oracle.mean.size).tolist()
    schedules = {
        "truncated": pcn.Schedule(LEADING, 16, 1000),
        "random order": pcn.Schedule(LEADING, 16, 1000, order=shuffled),
        "untruncated": pcn.Schedule.untruncated(),
    }
    steps: dict[tuple[str, str], Callable[..., Any]] = {}
    for family, plain, adaptive, target in (
        ("pCN_MV", pcn.PCN, pcn.PCN_MV, 0.234),
        ("pCNL_V", pcn.PCNL, pcn.PCNL_V, 0.53),
    ):
        shared: dict[str, Any] = {"beta": 0.03, "target_accept": target, **PAPER_CHAIN}
        steps[family, "no adaptation"] = partial(plain, **shared)
        for variant, schedule in schedules.items():
            steps[family, variant] = partial(
                adaptive, adaptation="moments", schedule=schedule, **shared
            )
        steps[family, "oracle"] = partial(
            adaptive, adaptation="fixed", reference=oracle, beta=1, substeps=1
        )
    steps["pCNL_V", "Fisher"] = partial(steps["pCNL_V", "truncated"], adaptation="fisher")
    return steps


def draw(results: Results, oracle: pcn.Reference, length: Length, out: Path) -> None:
    adaptation, speed = report.new_figure(2, 3), report.new_figure(1, 2)
    modes = np.arange(1, oracle.mean.size + 1)
    iterations = np.arange(length.iterations)[::25] / 1000
    for row, family in enumerate(FAMILIES):
        variances, means, betas = adaptation.axes[3 * row : 3 * row + 3]
        rates = speed.axes[row]
        variances.loglog(modes, oracle.variances, "k", zorder=3, lw=1)
        for i, variant in enumerate(VARIANTS):
            if (result := results.get((family, variant))) is None:
                continue
            style: dict[str, Any] = {"color": "k" if variant == "oracle" else f"C{i}", "lw": 1}
            betas.plot(iterations, result.beta[::25], label=variant, **style)
            rates.semilogy(
                length.chunk_ends / 1000, result.chunk_rates, ".-", label=variant, **style
            )
            if result.reference is not None:
                variances.plot(modes, result.reference.variances, **style)
                means.loglog(modes, abs(result.reference.mean - oracle.mean), alpha=0.7, **style)
        variances.set(title=f"{family}: final d", xlabel="mode")
        means.set(title=f"{family}: error of the final m", xlabel="mode")
        betas.set(title=f"{family}: β", xlabel="thousands of iterations")
        rates.set(title=family, xlabel="thousands of stored draws", ylabel="median ESS/s")
    for figure in (adaptation, speed):
        handles = figure.axes[-1].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=6, fontsize="small")
    report.save(adaptation, out / "gaussian-adaptation.png")
    report.save(speed, out / "gaussian-chunks.png")


def tabulate(results: Results, oracle: pcn.Reference) -> str:
    rows = []
    for key, result in results.items():
        errors = ["", ""]
        if result.reference is not None:
            log_ratio = np.log(result.reference.variances / oracle.variances)
            shift = (result.reference.mean - oracle.mean) / np.sqrt(oracle.variances)
            errors = [f"{np.sqrt(np.mean(e[:LEADING] ** 2)):.3f}" for e in (log_ratio, shift)]
        last_short = np.flatnonzero(result.beta < FULL_STEP).max(initial=-1)
        reached = f"{last_short + 1:,}" if result.beta[-1] >= FULL_STEP else "never"
        if key in PAPER_FULL_STEP:
            reached += f" (paper: {PAPER_FULL_STEP[key]})"
        figures = (result.ess, result.ess / result.seconds, result.chunk_rates[-1])
        final = f"{result.beta[-1]:.3f}"
        rows.append([", ".join(key), *map(report.number, figures), final, reached, *errors])
    header = ["Sampler", "Median ESS", "ESS/s", "ESS/s, last chunk", "Final β"]
    return report.table(
        [*header, f"β ≥ {FULL_STEP} from iteration", "Error of d", "Error of m"], rows
    )


def main(argv: list[str] | None = None) -> None:
    args = report.make_parser(__doc__).parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    report.quieten()
    length = QUICK if args.quick else FULL
    model, basis, oracle = build_model(args.seed)

    results: Results = {}
    for (family, variant), make_step in samplers(oracle).items():
        step = make_step(model=model)
        run = run_chain(model, step, length, args.seed)
        ess, by_chunk = field_ess(run, basis)
        learnt = None if variant in ("no adaptation", "oracle") else step.reference
        rates = by_chunk / run.chunk_seconds
        results[family, variant] = Result(ess, run.seconds, rates, run.beta, learnt)
        print(f"{family}, {variant}: median ESS {ess:,.0f}", flush=True)

    draw(results, oracle, length, args.out)
    report.write_page(
        args.out / "gaussian.md",
        f"Each run has {length}; the paper's have {FULL.iterations:,}. ESS is of the field, and "
        "seconds are CPU time after burn-in. With no adaptation the samplers are pCN and pCNL.",
        tabulate(results, oracle),
        f"Errors are root mean squares over the {LEADING} leading modes, against the oracle: of "
        "log d, and of m in posterior standard deviations.",
    )


if __name__ == "__main__":
    main()

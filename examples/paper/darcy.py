"""The paper's Darcy experiment: pCN against pCN_MV, with no gradient.

    python -m examples.paper.darcy [--out DIR]

The problem is that of examples/darcy.py. The paper's own synthetic data are not published, so
these are another draw by the same recipe, chosen by --seed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pymc_pcn as pcn
from examples import darcy
from examples.diagnostics import effective_size
from examples.paper import report
from examples.paper.chains import PAPER_CHAIN, Length, Run, chunk_ess, run_chain

FULL = Length(50_000, 2_000, 10_000)
QUICK = Length(1_500, 300, 400)
LEADING = 8

SAMPLERS: dict[str, Callable[..., Any]] = {
    "pCN": partial(pcn.PCN, beta=0.05, target_accept=0.2),
    "pCN_MV": partial(
        pcn.PCN_MV,
        beta=0.05,
        target_accept=0.234,
        adaptation="moments",
        schedule=pcn.Schedule(16, 16, 1000),
    ),
}
# The ESS of the log-likelihood in Wallin and Vadlamani, from 48,000 stored draws.
PAPER_ESS = {"pCN": 1747.6, "pCN_MV": 7742.5}


@dataclass(frozen=True)
class Result:
    run: Run
    mean_field: np.ndarray
    reference: pcn.Reference | None

    @property
    def ess(self) -> float:
        return float(effective_size(self.run.potential[:, None])[0])


def measure(problem: darcy.Problem, sampler: str, length: Length, seed: int) -> Result:
    model, basis = darcy.build_model(problem), darcy.prior_basis()
    step = SAMPLERS[sampler](model=model, **PAPER_CHAIN)
    total = np.zeros(basis.n_modes)  # the mean field needs only this, not every draw

    def add(coeffs: np.ndarray) -> None:
        total[:] += coeffs

    run = run_chain(model, step, length, seed, n_stored=LEADING, observe=add)
    return Result(run, basis.apply(total / length.stored), getattr(step, "reference", None))


def draw_fields(results: dict[str, Result], truth: np.ndarray, path: Path) -> None:
    fields = {"True log-conductivity": truth}
    fields |= {f"{name}: posterior mean": result.mean_field for name, result in results.items()}
    figure = report.new_figure(1, 3)
    for ax, (title, field) in zip(figure.axes, fields.items(), strict=True):
        image = ax.imshow(
            field.T, origin="lower", extent=(0, 1, 0, 1), vmin=truth.min(), vmax=truth.max()
        )
        ax.set_title(title)
    figure.colorbar(image, ax=figure.axes)
    report.save(figure, path)


def draw_traces(results: dict[str, Result], length: Length, path: Path) -> None:
    figure = report.new_figure(2, 3)
    variances, means, betas, traces, chunks, spare = figure.axes
    for i, (name, result) in enumerate(results.items()):
        run = result.run
        style: dict[str, Any] = {"color": f"C{i}", "lw": 0.8}
        betas.semilogy(
            np.arange(length.iterations)[::25] / 1000, run.beta[::25], label=name, **style
        )
        traces.plot(np.arange(length.stored)[::10] / 1000, -run.potential[::10], **style)
        per_thousand = chunk_ess(run.potential[:, None], length) * 1000 / length.chunk
        chunks.plot(length.chunk_ends / 1000, per_thousand, "o-", **style)
        if result.reference is not None:
            modes = np.arange(1, result.reference.mean.size + 1)
            variances.semilogx(modes, result.reference.variances, **style)
            means.semilogx(modes, result.reference.mean, **style)
    variances.set(title="Final d", xlabel="mode")
    means.set(title="Final m", xlabel="mode")
    betas.set(title="β", xlabel="thousands of iterations")
    traces.set(title="Log-likelihood", xlabel="thousands of stored draws")
    chunks.set(title="Its ESS per 1,000, by chunk", xlabel="thousands of stored draws")
    spare.set_axis_off()
    spare.legend(*betas.get_legend_handles_labels(), loc="center")
    report.save(figure, path)


def tabulate(results: dict[str, Result], truth: np.ndarray, length: Length) -> str:
    def row(label: str, value: Callable[[str, Result], float]) -> list[str]:
        values = [value(name, result) for name, result in results.items()]
        return [label, *map(report.number, values), f"{values[1] / values[0]:.2f}"]

    rows = [
        row("ESS of the log-likelihood", lambda _, r: r.ess),
        row("The paper's", lambda name, _: PAPER_ESS[name]),
        row("That ESS per 1,000 stored draws", lambda _, r: 1000 * r.ess / length.stored),
        row("The paper's", lambda name, _: 1000 * PAPER_ESS[name] / FULL.stored),
        row(
            f"Median ESS of the {LEADING} leading coefficients",
            lambda _, r: float(np.median(effective_size(r.run.draws))),
        ),
        row("Final β", lambda _, r: r.run.beta[-1]),
        row("Acceptance rate", lambda _, r: r.run.acceptance),
        row("RMS error of the mean field", lambda _, r: rms(r.mean_field - truth)),
        row("CPU seconds after burn-in", lambda _, r: r.run.seconds),
    ]
    return report.table(["", *results, "Ratio"], rows)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def main(argv: list[str] | None = None) -> None:
    args = report.make_parser(__doc__).parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    report.quieten()
    length = QUICK if args.quick else FULL
    problem = darcy.make_problem(args.seed)
    results = {name: measure(problem, name, length, args.seed) for name in SAMPLERS}

    draw_fields(results, problem.truth, args.out / "darcy-fields.png")
    draw_traces(results, length, args.out / "darcy-traces.png")
    report.write_page(
        args.out / "darcy.md",
        f"Each run has {length}; the paper's have {FULL.iterations:,}.",
        tabulate(results, problem.truth, length),
        f"The RMS error of the prior mean is {rms(problem.truth):.3f}.",
    )


if __name__ == "__main__":
    main()

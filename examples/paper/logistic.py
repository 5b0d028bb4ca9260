"""The paper's logistic regressions: six samplers on five data sets, and both of its tables.

    python -m examples.paper.logistic --data DIR [--datasets ...] [--jobs N] [--out DIR]

Each finished run is kept in the output folder's `cells`, so the command can be interrupted, or
run in parts. The tables show every run kept there with the same length and seed. Delete `cells`
to measure again. A job on German needs about 2.5 GB. See examples/classification.py for the data.
"""

import json
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pymc_pcn as pcn
from examples.classification import DATASETS, Dataset, build_model, load
from examples.paper import report
from examples.paper.chains import PAPER_CHAIN, Length, field_ess, run_chain

FULL = Length(310_000, 10_000, 5_000)
QUICK = Length(3_000, 1_000, 500)
SCHEDULE = pcn.Schedule(20, 5, 1000)

_langevin_v = partial(pcn.PCNL_V, beta=0.2, target_accept=0.54, schedule=SCHEDULE)
SAMPLERS: dict[str, Callable[..., Any]] = {
    "pCN": partial(pcn.PCN, beta=0.08, target_accept=0.234),
    "pCNL": partial(pcn.PCNL, beta=0.08, target_accept=0.54),
    "pCNL_V": partial(_langevin_v, adaptation="moments"),
    "pCNL_V-F": partial(_langevin_v, adaptation="fisher"),
    "pCN_MV": partial(
        pcn.PCN_MV, beta=0.3, target_accept=0.234, schedule=SCHEDULE, adaptation="moments"
    ),
    "AuxMarg": partial(pcn.AuxMarginal, target_accept=0.54),  # the paper gives no starting step
}

# The tables of Wallin and Vadlamani, with columns in the order of DATASETS.
PAPER_ESS = {
    "pCN": (524, 1313, 460, 2473, 1359),
    "pCNL": (754, 3712, 1157, 6854, 2806),
    "pCNL_V": (46065, 53871, 59799, 113523, 18876),
    "pCNL_V-F": (45319, 54236, 60119, 122810, 18894),
    "pCN_MV": (17423, 21088, 10114, 82365, 6187),
    "AuxMarg": (28634, 35307, 32316, 68879, 15708),
}
PAPER_ESS_PER_SECOND = {
    "pCN": (2.92, 32.3, 1.19, 18.6, 40.6),
    "pCNL": (1.48, 37.4, 1.15, 19.2, 31.1),
    "pCNL_V": (82.4, 472, 51.5, 302, 201),
    "pCNL_V-F": (76.1, 479, 59.3, 348, 182),
    "pCN_MV": (88.2, 422, 26.8, 502, 148),
    "AuxMarg": (50.9, 329, 27.3, 202, 195),
}
PAPER_BETA = {
    "pCN": (0.120, 0.198, 0.118, 0.259, 0.144),
    "pCNL": (0.093, 0.215, 0.126, 0.268, 0.138),
    "pCNL_V": (0.900, 0.933, 0.953, 1.000, 0.605),
    "pCNL_V-F": (0.937, 0.957, 0.969, 1.000, 0.869),
    "pCN_MV": (1.000, 1.000, 1.000, 1.000, 0.617),
    "AuxMarg": (0.968, 0.950, 0.896, 0.967, 0.983),
}

Cell = dict[str, Any]


def auxiliary_steps(beta: float, leading_eigenvalue: float) -> tuple[float, float]:
    """AuxMarginal's δ, and the β of a mode whose prior variance is 1.

    The paper does not define the β that it tabulates for this sampler. This one agrees with it on
    all five data sets, whereas sqrt(8δ) / (2 + δ) falls with δ where the table rises.
    """
    rho = np.sqrt(1 - beta**2)
    delta = 2 * leading_eigenvalue * (1 - rho) / rho
    return float(delta), float(np.sqrt(1 - (2 / (2 + delta)) ** 2))


def measure(dataset: Dataset, sampler: str, length: Length = FULL, seed: int = 0) -> Cell:
    """Run one sampler on one data set."""
    model, basis = build_model(dataset)
    run = run_chain(model, SAMPLERS[sampler](model=model, **PAPER_CHAIN), length, seed)
    ess, by_chunk = field_ess(run, basis)
    cell = {
        "ess": ess,
        "ess_per_second": ess / run.seconds,
        "chunk_ess_per_second": (by_chunk / run.chunk_seconds).tolist(),
        "acceptance": run.acceptance,
        "beta": float(run.beta[-1]),
    }
    if sampler == "AuxMarg":
        cell["delta"], cell["beta"] = auxiliary_steps(run.beta[-1], basis.eigenvalues[0])
    return cell


@dataclass(frozen=True)
class Cells:
    """The finished runs of one length and seed."""

    folder: Path
    length: Length
    seed: int

    def path(self, name: str, sampler: str) -> Path:
        return self.folder / f"{name}-{sampler}-{self.length.iterations}-{self.seed}.json"

    def fill(self, name: str, dataset: Dataset, sampler: str) -> None:
        report.quieten()
        cell = measure(dataset, sampler, self.length, self.seed)
        path = self.path(name, sampler)
        unfinished = path.with_suffix(".part")
        unfinished.write_text(json.dumps(cell))
        unfinished.replace(path)
        print(f"{name}, {sampler}: median ESS {cell['ess']:,.0f}", flush=True)

    def read(self) -> dict[tuple[str, str], Cell]:
        paths = {(n, s): self.path(n, s) for n in DATASETS for s in SAMPLERS}
        return {key: json.loads(path.read_text()) for key, path in paths.items() if path.exists()}


def comparison(
    cells: dict[tuple[str, str], Cell],
    key: str,
    paper: dict[str, Any],
    show: Callable[[float], str],
    with_ratio: bool = False,
) -> str:
    def entry(name: str, sampler: str, theirs: float) -> str:
        if (name, sampler) not in cells:
            return f"not run / {show(theirs)}"
        ours = cells[name, sampler][key]
        return f"{show(ours)} / {show(theirs)}" + (f" ({ours / theirs:.2f})" if with_ratio else "")

    rows = [
        [sampler, *(entry(n, sampler, value) for n, value in zip(DATASETS, row, strict=True))]
        for sampler, row in paper.items()
    ]
    return report.table(["Sampler", *map(str.title, DATASETS)], rows)


def write_results(cells: dict[tuple[str, str], Cell], length: Length, out: Path) -> None:
    names = list(dict.fromkeys(name for name, _ in cells))
    figure = report.new_figure(len(names) // 3 + 1, min(len(names) + 1, 3))
    lines = {}
    for ax, name in zip(figure.axes, names, strict=False):
        for i, sampler in enumerate(SAMPLERS):
            if (name, sampler) in cells:
                rates = cells[name, sampler]["chunk_ess_per_second"]
                (lines[sampler],) = ax.semilogy(length.chunk_ends / 1000, rates, f"C{i}")
        ax.set(title=name.title(), xlabel="thousands of stored draws", ylabel="median ESS/s")
    for ax in figure.axes[len(names) :]:
        ax.set_axis_off()
    figure.axes[len(names)].legend(lines.values(), lines.keys(), loc="center")
    report.save(figure, out / "logistic-chunks.png")

    deltas = [
        f"{n.title()} {cell['delta']:.2f}" for (n, _), cell in cells.items() if "delta" in cell
    ]
    report.write_page(
        out / "logistic.md",
        f"Each run has {length}; the paper's have {FULL.iterations:,}.",
        "Each cell is ours / the paper's.",
        "Median ESS of the field, with the ratio:",
        comparison(cells, "ess", PAPER_ESS, report.number, with_ratio=True),
        "Median ESS/s. Ours is by CPU time after burn-in; the paper's is from another machine:",
        comparison(cells, "ess_per_second", PAPER_ESS_PER_SECOND, report.number),
        "Final β:",
        comparison(cells, "beta", PAPER_BETA, "{:.3f}".format),
        "The paper does not define AuxMarg's β. Ours is sqrt(1 - (2 / (2 + δ))²), the step of a "
        "mode with prior variance 1, a formula chosen because it agrees with the paper's row. "
        f"Final δ: {', '.join(deltas) or 'not run'}.",
    )


def main(argv: list[str] | None = None) -> None:
    parser = report.make_parser(__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="folder of CSV files")
    parser.add_argument("--datasets", nargs="+", choices=DATASETS, help="all; Ripley if --quick")
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, one core each")
    args = parser.parse_args(argv)
    if args.jobs < 1:
        parser.error("--jobs must be at least 1.")

    cells = Cells(args.out / "cells", QUICK if args.quick else FULL, args.seed)
    names = dict.fromkeys(args.datasets or (["ripley"] if args.quick else DATASETS))
    try:
        work = [
            (name, load(name, args.data), sampler)
            for name in names
            for sampler in dict.fromkeys(args.samplers)
            if not cells.path(name, sampler).exists()
        ]
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))
    cells.folder.mkdir(parents=True, exist_ok=True)
    if args.jobs == 1 or not work:
        for job in work:
            cells.fill(*job)
    else:
        work.sort(key=lambda job: -len(job[1].y))  # longest first, so that the jobs end together
        with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
            list(pool.map(cells.fill, *zip(*work, strict=True)))
    write_results(cells.read(), cells.length, args.out)


if __name__ == "__main__":
    main()

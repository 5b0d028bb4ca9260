"""The command line, tables and pictures that the experiments share."""

import argparse
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure


def make_parser(docstring: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=docstring, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="short chains, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path("build/paper"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=0)
    return parser


def quieten() -> None:
    """Drop the lines that PyMC logs for each of the many chains."""
    logging.getLogger("pymc").setLevel(logging.WARNING)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table whose first column holds labels and whose others hold numbers."""
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.5 else f"{value:.3g}"


def write_page(path: Path, *paragraphs: str) -> None:
    text = "\n\n".join(paragraphs) + "\n"
    path.write_text(text, encoding="utf-8")
    print(f"\n{text}\nWritten to {path}, with the pictures beside it.")


def new_figure(rows: int, columns: int) -> Figure:
    figure = Figure(figsize=(3.6 * columns, 2.9 * rows), layout="constrained")
    figure.subplots(rows, columns)
    return figure


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=85, pil_kwargs={"optimize": True})

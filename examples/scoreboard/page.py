"""Read and write the tables of docs/scoreboard.md."""

import re
from collections.abc import Iterable
from pathlib import Path

from examples.benchmarks.__main__ import replace_section
from examples.benchmarks.measure import table

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "scoreboard.md"


def read(section: str) -> list[list[str]]:
    text = PAGE.read_text(encoding="utf-8").split(f"<!-- {section} -->")[1].split("<!-- end")[0]
    lines = re.findall(r"^\| `.*", text, re.M)
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def write(section: str, header: list[str], rows: Iterable[list], n_names: int = 1) -> None:
    """Each row as it comes, in place of the one that has the same first `n_names` cells."""
    old, new = {tuple(row[:n_names]): row for row in read(section)}, {}
    for row in rows:
        new[tuple(row[:n_names])] = row
        print(table(header, [row]), flush=True)
        replace_section(PAGE, section, table(header, (old | new).values()))
    replace_section(PAGE, section, table(header, new.values()))

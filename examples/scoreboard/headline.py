"""The README's table and picture, from the tables of docs/scoreboard.md.

python -m examples.scoreboard.headline
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from examples.benchmarks.__main__ import replace_section
from examples.benchmarks.measure import number, table

ROOT = Path(__file__).parents[2]
TITLES = {
    "hyperparameters": "GPs and hierarchical models",
    "markov": "Maps, time series and meshes",
    "many": "Many hyperparameters, or heavy tails",
}


class Row(NamedTuple):
    name: str
    ratio: float  # NaN if nutpie was cut short
    loses_later: bool  # whether nutpie is faster after tuning


def rows_of(section: str) -> list[Row]:
    page = (ROOT / "docs" / "scoreboard.md").read_text(encoding="utf-8")
    lines = re.findall(r"^\| `.*", page.split(f"<!-- {section} -->")[1].split("<!-- end")[0], re.M)
    rows = []
    for line in lines:
        cells = [cell.strip(" `") for cell in line.split("|")[1:]]
        ours, theirs, ratio = (float(cells[i].replace(",", "") or "nan") for i in (3, 6, 7))
        rows.append(Row(cells[0], ratio, theirs > ours))
    return rows


def summary(title: str, rows: list[Row]) -> list:
    timed = [row for row in rows if np.isfinite(row.ratio)]
    worst = min(timed, key=lambda row: row.ratio)
    return [
        *(title, len(rows), len(rows) - len(timed), np.median([row.ratio for row in timed])),
        f"{number(worst.ratio)}, `{worst.name}`",
        ", ".join(f"`{row.name}`" for row in rows if row.loses_later) or "none",
    ]


def draw(tables: dict[str, list[Row]]) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(9, 3.8), layout="constrained")
    for title, rows in tables.items():
        timed = sorted((row.ratio, row.name) for row in rows if np.isfinite(row.ratio))
        ratios, names = zip(*timed, strict=True)
        ax.bar(names, np.subtract(ratios, 1), bottom=1, label=title)
    ax.axhline(1, color="black", linewidth=1)
    ax.set(yscale="log", ylabel="ESS/s over nutpie's, whole call", ymargin=0.05, xmargin=0.01)
    ax.yaxis.set_major_formatter("{x:,g}×")
    ax.set_ylim(bottom=min(0.7, 0.7 * np.nanmin([r.ratio for t in tables.values() for r in t])))
    plt.setp(ax.get_xticklabels(), rotation=45, ha="right", rotation_mode="anchor")
    ax.legend(frameon=False, loc="upper left")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs/images/scoreboard.png", dpi=100, pil_kwargs={"optimize": True})


def main() -> None:
    tables = {title: rows_of(section) for section, title in TITLES.items()}
    header = ["Kind of model", "Models", "nutpie cut short", "Median gain", "Least gain"]
    rows = [summary(title, rows) for title, rows in tables.items()]
    text = table([*header, "nutpie is faster after tuning"], rows)
    replace_section(ROOT / "README.md", "headline", text)
    draw(tables)


if __name__ == "__main__":
    main()

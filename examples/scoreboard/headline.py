"""The README's table and picture, from the tables of docs/scoreboard.md.

python -m examples.scoreboard.headline
"""

from typing import NamedTuple

import numpy as np

from examples.benchmarks.__main__ import replace_section
from examples.benchmarks.measure import table
from examples.scoreboard import page

TITLES = {
    "hyperparameters": "GPs and hierarchical models",
    "markov": "Maps, time series and meshes",
    "many": "Many hyperparameters, or heavy tails",
    "likelihoods": "Other likelihoods",
    "large": "Large and wide",
    "surveys": "Surveys on a mesh",
}
MARKERS = {">": "^", "<": "v"}
BOUNDS = {">": "A lower bound: nutpie fell short", "<": "An upper bound: we fell short"}
ESTIMATES = (
    "≈ marks [estimates](docs/scoreboard.md#estimates) on some of the models, from runs of 1,000\n"
    "draws with an earlier version."
)


class Row(NamedTuple):
    name: str
    gain: float  # NaN if neither side reached the target
    bound: str  # ">" if nutpie fell short, "<" if we did
    is_estimate: bool
    loses_later: bool  # whether nutpie is faster after tuning


def parse(cells: list[str]) -> Row:
    ours, theirs, gain = (
        float(cells[i].strip("≈<> ").replace(",", "") or "nan") for i in (3, 6, 7)
    )
    bound = "<" if np.isnan(gain) else cells[7][0] if cells[7][0] in "<>" else ""
    return Row(cells[0].strip("`"), gain, bound, "≈" in cells[1] + cells[4], theirs > ours)


def summary(title: str, rows: list[Row]) -> list:
    """A bound in our favour is left out, and a run of ours that fell short counts as 0."""
    counted = sorted((0 if row.bound else row.gain, row.name) for row in rows if row.bound != ">")
    mark = "≈ " * any(row.is_estimate for row in rows)
    figures = ["", ""]
    if counted:
        gains, names = zip(*counted, strict=True)
        figures = [f"{mark}{np.median(gains):.1f}", f"{mark}{gains[0]:.1f}, `{names[0]}`"]
    later = ", ".join(f"`{row.name}`" for row in rows if row.loses_later) or "none"
    return [title, len(rows), len(rows) - len(counted), *figures, later]


def draw(tables: dict[str, list[Row]]) -> None:
    import matplotlib.pyplot as plt
    from matplotlib.ticker import LogLocator

    figure, ax = plt.subplots(figsize=(9, 4.2), layout="constrained")
    every = [row for rows in tables.values() for row in rows]
    for index, (title, rows) in enumerate(tables.items()):
        colour = f"C{index}"
        for row in sorted(rows, key=lambda row: (row.bound, row.gain)):
            if row.bound:
                ax.plot(row.name, row.gain, MARKERS[row.bound], color=colour, fillstyle="none")
            else:
                ax.bar(row.name, row.gain - 1, bottom=1, color=colour)
        ax.plot([], [], "s", color=colour, label=title)
    for bound in sorted({row.bound for row in every} - {""}):
        ax.plot([], [], MARKERS[bound], color="black", fillstyle="none", label=BOUNDS[bound])
    ax.axhline(1, color="black", linewidth=1)
    estimated = ", estimated" * any(row.is_estimate for row in every)
    ax.use_sticky_edges = False
    ax.set(yscale="log", ylabel=f"nutpie's time over ours,\nto an ESS of 1,000{estimated}")
    ax.margins(0.01, 0.05)
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.yaxis.set_major_formatter("{x:,g}×")
    plt.setp(ax.get_xticklabels(), rotation=45, ha="right", rotation_mode="anchor")
    figure.legend(frameon=False, loc="outside upper center", ncols=2)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(page.ROOT / "docs/images/scoreboard.png", dpi=100, pil_kwargs={"optimize": True})


def main() -> None:
    tables = {title: list(map(parse, page.read(section))) for section, title in TITLES.items()}
    tables = {title: rows for title, rows in tables.items() if rows}
    every = [row for rows in tables.values() for row in rows]
    header = ["Kind of model", "Models", "nutpie fell short", "Median gain", "Least gain"]
    rows = [*(summary(title, rows) for title, rows in tables.items()), summary("All", every)]
    rows[-1][-1] = f"{sum(row.loses_later for row in every)} models"
    text = table([*header, "nutpie is faster after tuning"], rows)
    note = f"\n\n{ESTIMATES}" * any(row.is_estimate for row in every)
    replace_section(page.ROOT / "README.md", "headline", text + note)
    draw(tables)


if __name__ == "__main__":
    main()

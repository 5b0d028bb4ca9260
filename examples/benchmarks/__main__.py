"""Run our samplers and their peers side by side, and write the tables of docs/benchmarks.md.

    python -m examples.benchmarks --data DIR [--only NAME ...]

It takes over two hours, and the machine should be otherwise idle. docs/benchmarks.md says what
DIR holds.
"""

import argparse
import importlib
import os
import re
from pathlib import Path

from examples.benchmarks.measure import RESULTS

SECTIONS = (
    *("transition", "classification", "low_rank", "pines", "darcy"),
    *(
        "mesh",
        "million",
        "hyper_mesh",
        "sparse",
        "scattered",
        "satellite",
        "checking",
        "checkpointing",
    ),
)
NEED_DATA = {"transition", "classification", "low_rank", "pines", "satellite", "checking"}


def replace_section(page: Path, name: str, text: str) -> None:
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    new, count = marked.subn(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", page.read_text())
    if count != 1:
        raise SystemExit(f"{page} needs one pair of lines '<!-- {name} -->' and '<!-- end -->'.")
    page.write_text(new)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    page = Path(__file__).parents[2] / "docs" / "benchmarks.md"
    parser.add_argument("--page", type=Path, default=page, help="the page whose tables to rewrite")
    parser.add_argument("--resume", type=Path, metavar="DIR", help="keep and reuse results here")
    args = parser.parse_args()
    if args.resume:
        args.resume.mkdir(parents=True, exist_ok=True)
        os.environ[RESULTS] = str(args.resume)
    if NEED_DATA.intersection(args.only) and not (args.data and args.data.is_dir()):
        parser.error(f"{sorted(NEED_DATA.intersection(args.only))} need --data DIR, a folder.")
    for name in args.only:
        text = importlib.import_module(f"{__package__}.{name}").report(str(args.data))
        print(f"\n{name}\n\n{text}", flush=True)
        replace_section(args.page, name, text)


if __name__ == "__main__":
    main()

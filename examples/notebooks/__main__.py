"""Execute the notebooks again, in place.

python -m examples.notebooks [NAME ...]
"""

import argparse
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.ipynb"))}


def execute(path: Path) -> tuple[nbformat.NotebookNode, str]:
    """Return the executed notebook, and apart from it what it wrote to stderr.

    Logs and warnings hold timings and local paths, so they stay out of the stored notebook.
    """
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
    messages = []
    for cell in notebook.cells:
        if cell.cell_type == "code":
            messages += [output.text for output in cell.outputs if output.get("name") == "stderr"]
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata = nbformat.from_dict(
        {
            "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
            "language_info": {"name": "python"},
        }
    )
    return notebook, "".join(messages)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NOTEBOOKS)}")
    names = parser.parse_args(argv).names or list(NOTEBOOKS)
    if unknown := sorted(set(names) - set(NOTEBOOKS)):
        parser.error(f"There is no notebook {unknown[0]!r}. Choose from {', '.join(NOTEBOOKS)}.")
    for name in names:
        notebook, messages = execute(NOTEBOOKS[name])
        nbformat.write(notebook, NOTEBOOKS[name])
        print(messages, end="", file=sys.stderr)
        print(f"{name}: {NOTEBOOKS[name].stat().st_size // 1000} kB", flush=True)


if __name__ == "__main__":
    main()

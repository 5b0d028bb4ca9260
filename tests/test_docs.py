"""The Python blocks of each page run in order, as a reader would type them."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def code_of(page):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    return "\n".join(blocks)


PAGES = [
    pytest.param(page, id=page.name, marks=pytest.mark.slow)
    for page in sorted((ROOT / "docs").glob("*.md"))
    if code_of(page)
]


@pytest.mark.parametrize("page", [pytest.param(ROOT / "README.md", id="README.md"), *PAGES])
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    exec(compile(code_of(page), page.name, "exec"), namespace)
    assert "pcn" in namespace or "xr" in namespace

"""The Python in the README, the docs and the notebooks runs, each page in one namespace."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
}
BLOCKS |= {notebook.name: [notebook.read_text()] for notebook in (ROOT / "notebooks").glob("*.py")}


@pytest.mark.parametrize("page", [page for page, blocks in BLOCKS.items() if blocks])
def test_page_runs_without_a_warning(page, capsys):
    exec("\n".join(BLOCKS[page]), {"__name__": __name__})
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert printed
    assert "Warning" not in printed
    assert "nan" not in printed

"""The Python in the README, the docs and the notebooks runs, each page in one namespace, and their links hold."""

import json
import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
BLOCKS = {name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL) for name, page in PAGES.items()}

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def printed_by(code, capsys):
    """In JAX's default precision, as a reader would run it."""
    with jax.enable_x64(False):
        exec(code, {"__name__": __name__})
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed
    return printed


@pytest.mark.parametrize("page", [page for page, blocks in BLOCKS.items() if blocks])
def test_page_runs_without_a_warning(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Warning" not in printed_by("\n".join(BLOCKS[page]), capsys)


def code_cells(notebook):
    return [cell for cell in json.loads(notebook.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]


@pytest.mark.notebook
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(notebook, capsys, request):
    if notebook.stem == "silverbox":
        request.getfixturevalue("data")
    assert "Warning" not in printed_by("\n".join("".join(cell["source"]) for cell in code_cells(notebook)), capsys)


def test_the_notebooks_hold_their_outputs_and_nothing_of_a_machine():
    assert sum(notebook.stat().st_size for notebook in NOTEBOOKS) < 4e6
    for notebook in NOTEBOOKS:
        cells = code_cells(notebook)
        assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1)), notebook
        outputs = [output for cell in cells for output in cell["outputs"]]
        assert outputs, notebook
        assert {output["output_type"] for output in outputs} <= {"stream", "display_data"}, notebook
        assert not re.search(r"(^|\s)(/|[A-Z]:\\)\w", "".join("".join(output.get("text", "")) for output in outputs))


@pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], anchor

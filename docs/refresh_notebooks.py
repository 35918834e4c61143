"""Run the notebooks, or those that are named, and store their outputs in them. `make refresh` calls this."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"


def refresh(path: Path) -> str:
    notebook = nbformat.read(path, 4)
    if "JAXSYSID_DATA" in "".join(cell.source for cell in notebook.cells) and "JAXSYSID_DATA" not in os.environ:
        return f"{path.name} needs JAXSYSID_DATA, and keeps its outputs"
    NotebookClient(notebook, timeout=None, record_timing=False, coalesce_streams=True).execute()
    # Nothing of this machine stays.
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            said = "".join(output.text for output in cell.outputs if output.get("name") == "stderr")
            if "Warning" in said:
                raise RuntimeError(f"{path.name} warns, which its reader would not see:\n{said}")
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
    return f"{path.name}: {path.stat().st_size / 1e3:.0f} kB"


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)
    paths = [FOLDER / f"{name}.ipynb" for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb"))
    # One of them times the machine, so it runs alone.
    for group in ([one for one in paths if (one.stem == "throughput") == alone] for alone in (False, True)):
        with ThreadPoolExecutor(2) as pool:
            for line in pool.map(refresh, group):
                print(line, flush=True)

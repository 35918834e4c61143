"""Where a command puts its result and report."""

import io
import itertools
import os
from pathlib import Path

from matplotlib.figure import Figure

from jaxsysid.estimation.result import Result
from jaxsysid.estimation.track_result import Track
from jaxsysid.reports.page import page
from jaxsysid.reports.plots import Plotted, draw
from jaxsysid.reports.storage import RESULT_FILE, write_whole
from jaxsysid.reports.tables import as_csv

REPORT_FILE = "report.html"
_TRACK_FILE = "track.csv"


def choose_folder(wanted: Path | None, stem: str, overwrite: bool) -> Path:
    """Checked before the work starts, so that no run is wasted and no earlier result is lost."""
    if wanted is None:
        names = (f"{stem}-result" + (f"-{number}" if number > 1 else "") for number in itertools.count(1))
        wanted = next(Path(name) for name in names if overwrite or not Path(name).exists())
    for name in (RESULT_FILE, _TRACK_FILE, REPORT_FILE):
        if (wanted / name).exists() and not overwrite:
            raise FileExistsError(f"{wanted / name} exists already. Choose another --out, or add --overwrite.")
    nearest = next(folder for folder in (wanted, *wanted.absolute().parents) if folder.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise NotADirectoryError(f"Cannot write to {wanted}: {nearest} is not a folder that you may write in.")
    return wanted


def write(result: Result | Track, folder: Path, title: str, overwrite: bool) -> None:
    if isinstance(result, Track):
        write_whole(folder / _TRACK_FILE, as_csv(result).encode(), overwrite=overwrite)
    else:
        result.save(folder / RESULT_FILE, overwrite=overwrite)
    write_whole(folder / REPORT_FILE, page(result, title).encode(), overwrite=overwrite)


def write_picture(plotted: Plotted, path: Path, overwrite: bool) -> None:
    picture = io.BytesIO()
    draw(Figure(), plotted).savefig(picture, format=path.suffix[1:] or "png", dpi=130)
    write_whole(path, picture.getvalue(), overwrite=overwrite)

"""One reader for each file format. Each gives groups of channels, the main one first."""

import importlib
from collections.abc import Callable
from pathlib import Path

from jaxsysid._messages import listing
from jaxsysid.records import limits
from jaxsysid.records.channels import Group
from jaxsysid.records.formats.text.dialect import TextOptions

# A reader is imported when it is needed, with its library.
_READERS = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".asc", ".prn"), "text.table"),
    **dict.fromkeys((".xlsx", ".xlsm"), "workbook"),
    **dict.fromkeys((".npy", ".npz"), "numpy_files"),
    ".mat": "mat",
    **dict.fromkeys((".at2", ".vt2", ".dt2"), "peer"),
    **dict.fromkeys((".v2", ".zip"), "csmip"),
    **dict.fromkeys((".uff", ".unv", ".uff58"), "uff"),
    ".tdms": "tdms",
    ".lvm": "lvm",
}


def read_groups(path: Path, options: TextOptions) -> list[Group]:
    suffix = path.suffix.lower()
    if suffix not in _READERS:
        raise ValueError(f"No reader for the extension {path.suffix!r}. Known: {listing(_READERS)}.")
    limits.check_size("The file takes", path.stat().st_size)
    if not path.stat().st_size:
        raise ValueError("The file is empty, so it holds no data.")
    reader: Callable[..., list[Group]] = importlib.import_module(f"{__name__}.{_READERS[suffix]}").read
    return reader(path, options)

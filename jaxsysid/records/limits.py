"""How large a file may be. Past a limit it is refused before any memory is spent on it."""

import math
import os
import zipfile
from pathlib import Path

import numpy as np

_VARIABLE = "JAXSYSID_FILE_LIMIT_GB"
_DEFAULT_GB = 4.0


class TooLargeError(ValueError):
    """A file is past a limit."""


def gigabytes(variable: str) -> float | None:
    """An environment variable, in bytes."""
    if not (text := os.environ.get(variable)):
        return None
    try:
        if not 0 < float(text) < math.inf:
            raise ValueError
    except ValueError:
        raise ValueError(f"{variable} must be a number of gigabytes above zero; received {text!r}.") from None
    return float(text) * 1e9


def check_size(what: str, size: float, share: float = 1.0) -> None:
    limit = share * (gigabytes(_VARIABLE) or _DEFAULT_GB * 1e9)
    if size > limit:
        raise TooLargeError(
            f"{what} {size / 1e9:.3g} GB, over the limit of {limit / 1e9:.3g} GB. Save only the part that you need, "
            f"or raise {_VARIABLE}."
        )


def check_unpacked(size: float) -> None:
    check_size("Unpacked, the file takes", size, 0.5)


def check_archive(path: Path) -> None:
    """A member cannot give more bytes than the directory states, so that is enough to check."""
    with zipfile.ZipFile(path) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()))


def check_arrays(path: Path) -> None:
    """Of an `.npz`, as float64. NumPy would allocate whatever shape a header claims."""
    check_archive(path)
    total, formats = 0, np.lib.format
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                first = formats.read_magic(member) == (1, 0)
                shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(member)
            total += math.prod(shape) * max(8, dtype.itemsize)
    check_unpacked(total)

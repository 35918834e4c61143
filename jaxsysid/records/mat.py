"""MATLAB files up to version 7. They share no layout, so every real vector is offered as a channel."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxsysid.records.channels import Channel, Contents, stated_step, time_column


def read_mat(path: Path) -> Contents:
    stream = io.BytesIO(path.read_bytes())
    try:
        variables = scipy.io.loadmat(stream, simplify_cells=True)
    except NotImplementedError:
        raise ValueError("MAT v7.3 files cannot be read. In MATLAB, save again with '-v7'.") from None
    except Exception as error:  # A damaged file makes SciPy raise almost any type.
        raise ValueError(f"This is not a MAT file, or it is damaged ({error}).") from None
    found = [
        channel for name, value in variables.items() if not name.startswith("__") for channel in _channels(name, value)
    ]
    channels = [channel for channel in found if len(channel.values) > 1]
    if not channels:
        raise ValueError("The file holds no vector of real numbers.")
    # Inside a struct it is the field that is named like time.
    fields = [Channel(channel.name.rpartition(".")[2], "", channel.values, channel.fault) for channel in found]
    time = time_column([field for field in fields if len(field.values) > 1])
    scalars = [field for field in fields if len(field.values) == 1 and not field.fault]
    return Contents(channels, time, stated_step(scalars))


def _channels(name: str, value: Any) -> Iterator[Channel]:
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _channels(f"{name}.{field}", inner)
        return
    if not isinstance(value, np.ndarray | int | float) or type(value).__name__.startswith("Matlab"):
        return
    array = np.atleast_1d(value)
    if array.dtype.kind not in "biufc" or array.ndim > 2 or array.size == 0:
        return
    fault = "is complex, so it is a spectrum and not a time history" if array.dtype.kind == "c" else ""
    if array.ndim == 1:
        yield Channel(name, "", np.real(array).astype(float), fault)
        return
    for index, column in enumerate(array.T if array.shape[0] >= array.shape[1] else array):
        yield Channel(f"{name}[{index}]", "", column.real.astype(float), fault)

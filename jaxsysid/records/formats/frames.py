"""A pandas DataFrame. An index that is time counts as a last column."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsysid.records.channels import Channel, Group, from_array, is_time_name, name_and_unit, stated_step


def _channel(label: Any, column: Any) -> Channel:
    name, unit = map(str, label[:2]) if isinstance(label, tuple) and len(label) > 1 else name_and_unit(str(label))
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if column.dtype.kind in "mMc":
        return from_array(name, unit, column.to_numpy())
    numbers: Any = pd.to_numeric(column, errors="coerce")
    wrong = np.flatnonzero(numbers.isna() & column.notna())
    fault = f"holds {column.iloc[wrong[0]]!r:.40} in row {wrong[0]}, not a number" if wrong.size else ""
    return Channel(name, unit, numbers.to_numpy(float, na_value=np.nan), fault)


def from_frame(frame: Any) -> list[Group]:
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise TypeError(f"read takes the path of a file, or a DataFrame; received a {type(frame).__name__}.")
    frame = pd.DataFrame(frame)
    if frame.empty:
        raise ValueError("It holds no data.")
    channels, index = [_channel(label, column) for label, column in frame.items()], frame.index
    if not isinstance(index, pd.MultiIndex) and (index.dtype.kind in "mMf" or is_time_name(str(index.name))):
        channels.append(_channel(index.name or "index", index.to_series()))
    unnamed = index.dtype.kind == "f" and index.name is None
    return [Group(channels, dt=stated_step(channels), may_be_time=channels[-1] if unnamed else None)]

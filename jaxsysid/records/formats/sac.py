"""SAC's binary format: 70 reals, 40 integers and 192 characters, in either byte order, and then the values."""

from pathlib import Path

import numpy as np

from jaxsysid.records.channels import Channel, Group, seconds_since_1970
from jaxsysid.records.clocks.timing import from_single
from jaxsysid.records.formats.text.dialect import TextOptions

_REALS, _HEADER, _UNDEFINED = 70, 632, -12345
_DELTA, _BEGIN = 0, 5
_VERSION, _COUNT, _FILE_TYPE, _EVEN = 6, 9, 15, 35
_TIME_SERIES = 1
# Where the network, station, location and component are named.
_NAMES = 608, 440, 464, 600


def _text(raw: bytes, start: int) -> str:
    text = raw[start : start + 8].partition(b"\0")[0].decode("latin-1").strip()
    return "" if text == str(_UNDEFINED) else text


def read(path: Path, options: TextOptions) -> list[Group]:
    raw = path.read_bytes()
    headers = {order: np.frombuffer(raw[:_HEADER].ljust(_HEADER), f"{order}i4")[_REALS:].tolist() for order in "<>"}
    order = next((order for order, integers in headers.items() if integers[_VERSION] in (6, 7)), None)
    if order is None or len(raw) < _HEADER:
        raise ValueError("This is not a binary SAC file of header version 6 or 7.")
    reals, integers = np.frombuffer(raw, f"{order}f4", _REALS).tolist(), headers[order]
    if integers[_FILE_TYPE] not in (_TIME_SERIES, _UNDEFINED):
        raise ValueError("The file holds no time history, but a spectrum or the like.")
    count, blocks, held = integers[_COUNT], 1 if integers[_EVEN] else 2, (len(raw) - _HEADER) // 4
    if not 0 < blocks * count <= held:
        raise ValueError(f"The header says {count} samples, but the file holds {held // blocks}.")
    with np.errstate(invalid="ignore"):
        values, *times = np.frombuffer(raw, f"{order}f4", blocks * count, _HEADER).astype(float).reshape(blocks, count)
    # The header's kind of quantity implies nanometres, but few writers keep to that, so no unit is claimed.
    names = [_text(raw, start) for start in _NAMES]
    channel = Channel(".".join(names) if any(names) else "channel 0", "", values)
    (year, day, hour, minute, second, millisecond), epoch = integers[:6], None
    begin = reals[_BEGIN] if reals[_BEGIN] != _UNDEFINED and np.isfinite(reals[_BEGIN]) and not times else 0
    if 1800 < year < 2200:
        epoch = seconds_since_1970(np.datetime64(str(year))) + begin
        epoch += 86400 * (day - 1) + 3600 * hour + 60 * minute + second + millisecond / 1000
    if times:
        return [Group([Channel("time", "s", times[0]), channel], epoch=epoch)]
    return [Group([channel], dt=from_single(reals[_DELTA]) if 0 < reals[_DELTA] < np.inf else None, epoch=epoch)]

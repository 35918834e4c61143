"""Ground motions in the PEER format: four header lines, then the values."""

import re
from pathlib import Path

import numpy as np

from jaxsysid.records.channels import Channel, Group
from jaxsysid.records.formats.text.decoding import decode
from jaxsysid.records.formats.text.dialect import TextOptions

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[Ee][-+]?\d+)?"


def read(path: Path, options: TextOptions) -> list[Group]:
    lines = [line.strip() for line in decode(path.read_bytes(), options.encoding).splitlines() if line.strip()]
    last = next((index for index, line in enumerate(lines[:12]) if index > 1 and "NPTS" in line.upper()), None)
    # Count and step come in this order in every spelling: "NPTS= 5, DT= .01 SEC" or "5 .01 NPTS, DT".
    header = re.findall(_NUMBER, lines[last]) if last else []
    if not last or len(header) < 2 or not header[0].isdigit() or not float(header[1]) > 0:
        raise ValueError("This is not a PEER record: its fourth line should give NPTS and DT.")
    body = " ".join(lines[last + 1 :])
    if stray := re.sub(_NUMBER, " ", body).split():
        raise ValueError(f"Found {stray[0]!r:.40} among the values, where only numbers belong.")
    numbers, count = re.findall(_NUMBER, body), int(header[0])
    values = np.array(numbers, float)
    # Some writers pad the last line with zeros.
    if not 0 < count <= len(values) or values[count:].any():
        raise ValueError(f"The header says {count} samples, but the file holds {len(values)}.")
    forms = [len(number.upper().partition("E")[2]) for number in numbers]
    if len(values) == count > 8 and forms[-1] < min(forms[:-1]):
        raise ValueError(f"The last value, {numbers[-1]!r}, is cut short.")
    unit = re.search(r"UNITS OF\s+([\w/^*]+)", lines[last - 1], re.IGNORECASE)
    return [Group([Channel(lines[last - 2], unit[1].lower() if unit else "", values[:count])], dt=float(header[1]))]

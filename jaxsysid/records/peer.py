"""Ground motions in the PEER format: four header lines, then the values."""

import re
from pathlib import Path

import numpy as np

from jaxsysid.records.channels import Channel, Contents
from jaxsysid.records.text import decode

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[Ee][-+]?\d+)?"


def read_peer(path: Path) -> Contents:
    lines = [line.strip() for line in decode(path.read_bytes()).splitlines() if line.strip()]
    # Count and step come in this order in every spelling: "NPTS= 5, DT= .01 SEC" or "5 .01 NPTS, DT".
    header = re.findall(_NUMBER, lines[3]) if len(lines) > 4 and "NPTS" in lines[3].upper() else []
    if len(header) < 2 or not header[0].isdigit():
        raise ValueError("This is not a PEER record: its fourth line should give NPTS and DT.")
    body = " ".join(lines[4:])
    stray = re.sub(_NUMBER, " ", body).split()
    if stray:
        raise ValueError(f"Found {stray[0]!r:.40} among the values, where only numbers belong.")
    values = np.array(re.findall(_NUMBER, body), float)
    count = int(header[0])
    # Some writers pad the last line with zeros.
    if len(values) < count or values[count:].any():
        raise ValueError(f"The header says {count} samples, but the file holds {len(values)}.")
    unit = re.search(r"UNITS OF\s+([\w/^*]+)", lines[2], re.IGNORECASE)
    return Contents([Channel(lines[1], unit[1].lower() if unit else "", values[:count])], dt=float(header[1]))

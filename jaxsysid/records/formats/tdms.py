"""National Instruments' TDMS files, through npTDMS."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxsysid._messages import optional
from jaxsysid._notes import Note, Topic
from jaxsysid.records.channels import (
    SECONDS,
    Group,
    Sampled,
    by_time_base,
    from_array,
    name_and_unit,
    seconds_since_1970,
    time_unit,
)
from jaxsysid.records.formats.failures import parsing
from jaxsysid.records.formats.text.dialect import TextOptions
from jaxsysid.records.limits import check_unpacked


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """A cut-off file, or a scaling that npTDMS does not know, is only logged."""
    found: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        found.append(record.getMessage())
        return False

    loggers = [logging.getLogger(name) for name in logging.root.manager.loggerDict if name.startswith("nptdms")]
    for logger in loggers:
        logger.addFilter(keep)
    try:
        yield found
    finally:
        for logger in loggers:
            logger.removeFilter(keep)


def read(path: Path, options: TextOptions) -> list[Group]:
    nptdms, members = optional("nptdms", "A TDMS file"), []
    # From a stream, so that a stale index file beside it is not used.
    with parsing("a TDMS file"), _complaints() as complaints, path.open("rb") as stream:
        file = nptdms.TdmsFile.open(stream)
        stored = [channel for group in file.groups() for channel in group.channels() if len(channel)]
        check_unpacked(8 * sum(map(len, stored)))
        for channel in stored:
            said = channel.properties
            unit, axis = str(said.get("unit_string", "")), str(said.get("wf_xunit_string", "")).casefold()
            if axis == "hz" or "freq" in str(said.get("wf_xname", "")).casefold():
                continue
            label = (channel.name, unit) if unit else name_and_unit(channel.name)
            dt, start = (
                SECONDS.get(axis, 1.0) * float(said.get(key, 0)) for key in ("wf_increment", "wf_start_offset")
            )
            began = said.get("wf_start_time")
            # LabVIEW writes its own zero, in 1904, where it has no clock.
            epoch = (
                seconds_since_1970(began)
                if isinstance(began, np.datetime64) and began > np.datetime64("1971")
                else None
            )
            members.append(
                Sampled(channel.group_name, dt if dt > 0 else None, start, from_array(*label, channel[:]), epoch)
            )
        cut = file.file_status.incomplete_final_segment
    if not members:
        raise ValueError("The file holds no time history" + (": it is cut short." if cut or complaints else "."))
    notes = (
        ["The file is cut short, so its last samples are lost."] if cut else [f"npTDMS: {c}" for c in complaints[:1]]
    )
    groups = by_time_base(members, notes)
    # LabVIEW writes an interval of 1 where it was given none.
    for index, group in enumerate(groups):
        if group.dt == 1 and all(time_unit(one) is None for one in group.channels):
            doubt = Note(
                "The interval is 1 s, which is also LabVIEW's default. If it is wrong, set the option rate.",
                Topic.STATED_RATE,
            )
            groups[index] = dataclasses.replace(group, notes=[*notes, doubt])
    return groups

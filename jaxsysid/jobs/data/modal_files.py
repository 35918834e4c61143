"""The files of a modal test: one for each setup, or one of frequency responses."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxsysid._messages import listing, unknown_name
from jaxsysid.estimation.modal.responses.response import FrequencyResponse
from jaxsysid.records.formats.uff_responses import holds_responses
from jaxsysid.records.hold import Hold
from jaxsysid.records.loading.reading import as_record
from jaxsysid.records.loading.selection import ReadOptions, select
from jaxsysid.records.record import Record

Wanted = list[str | int] | None


def _places(wanted: Wanted, names: tuple[str, ...], kind: str) -> list[int]:
    for one in wanted or ():
        if str(one) not in names and one not in range(len(names)):
            raise unknown_name(kind, one, names)
    return [names.index(str(one)) if str(one) in names else int(one) for one in wanted or names]


def _part(response: FrequencyResponse, inputs: Wanted, outputs: Wanted) -> FrequencyResponse:
    places = {
        "output": _places(outputs, response.output_names, "output"),
        "input": _places(inputs, response.input_names, "input"),
    }
    own = {name: getattr(response, name)[:, *np.ix_(*places.values())] for name in ("h1", "h2", "coherence", "sd")}
    for side, rows in places.items():
        own |= {
            name: tuple(getattr(response, name)[row] for row in rows) for name in (f"{side}_names", f"{side}_units")
        }
    return dataclasses.replace(response, **own)


def _present(file: Path, wanted: Wanted, options: ReadOptions) -> Wanted:
    group = select(file, None, None, options).group if wanted else None
    return wanted and [one for one in wanted if isinstance(one, int) or (group and group.matching(one))]


def read_test(
    files: Sequence[Path], inputs: Wanted, outputs: Wanted, hold: Hold, options: ReadOptions
) -> tuple[list[Record] | FrequencyResponse, list[str]]:
    """With notes on the reading. Of several files, each need have only some of the named channels."""
    if any(map(holds_responses, files)):
        if len(files) > 1:
            raise ValueError("Frequency responses must be in one universal file, with no other file beside it.")
        return _part(FrequencyResponse.read(files[0]), inputs, outputs), []
    records, notes, unseen = [], [], {*(inputs or ()), *(outputs or ())}
    for file in files:
        own = [wanted if len(files) == 1 else _present(file, wanted, options) or wanted for wanted in (inputs, outputs)]
        chosen = select(file, own[0], own[1], options)
        records.append(as_record(chosen.inputs, chosen.outputs, chosen.rows, chosen.timing, hold))
        notes, unseen = notes + chosen.notes, unseen - {one for side in own for one in side or ()}
    if unseen:
        raise ValueError(f"No file has the channel {listing(sorted(map(str, unseen)))}.")
    return records, notes

"""A job file: the data, the model, the unknowns and the method of one identification."""

import dataclasses
import hashlib
import tomllib
from pathlib import Path
from typing import Any

import jax

from jaxsysid.estimation.identify import identify
from jaxsysid.estimation.result import Result
from jaxsysid.estimation.track_result import Track
from jaxsysid.estimation.tracking import track
from jaxsysid.estimation.unknowns import checked_ranges
from jaxsysid.jobs.builders import Scripts
from jaxsysid.jobs.method_table import identify_options, track_options, walks_of
from jaxsysid.jobs.model_table import build_model
from jaxsysid.jobs.tables import NUMBER, checked, flattened
from jaxsysid.records.reading import read
from jaxsysid.records.text import decode

_TABLES: dict[str, type] = dict.fromkeys(("data", "model", "unknowns", "method", "walks"), dict)
_CHANNELS = (list, str, int)
_DATA = {"file": str, "inputs": _CHANNELS, "outputs": _CHANNELS, "rate": NUMBER, "rows": list, "hold": str}


@dataclasses.dataclass(frozen=True)
class Job:
    text: str
    folder: Path
    file: Path
    """The data."""
    reading: dict[str, Any]
    tables: dict[str, Any]


def read_job(path: Path, data: Path | None = None) -> Job:
    """`data` stands in for the file that the job names."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no job file {str(path)!r}.")
    try:
        text = decode(path.read_bytes())
        tables = tomllib.loads("\n".join(text.splitlines()))
    except ValueError as error:
        raise ValueError(f"{path.name} is not valid TOML: {error}") from None
    tables = checked(path.name, tables, _TABLES, ("data", "model", "unknowns"))
    reading = checked("[data]", tables["data"], _DATA, ("outputs",))
    named_file = reading.pop("file", None)
    if data is None and named_file is None:
        raise ValueError("The job names no data: give file in [data], or --data.")
    return Job(text, path.parent, data or path.parent / named_file, reading, {"method": {}, "walks": {}} | tables)


def run_job(job: Job, *, tracking: bool = False, progress: bool = False) -> Result | Track:
    unknowns, method = flattened(job.tables["unknowns"]), job.tables["method"]
    ranges = checked_ranges(unknowns)
    walks = walks_of(job.tables["walks"], ranges)
    options = track_options(method) if tracking else identify_options(method, walks)
    record, scripts = read(job.file, **job.reading), Scripts(job.folder)
    with job.file.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    try:
        with jax.enable_x64(options["precision"] == "float64"):
            model = build_model(
                job.tables["model"], {name: (r.low + r.high) / 2 for name, r in ranges.items()}, scripts
            )
        if tracking:
            result = track(model, record, unknowns | walks, progress=progress, **options)
        else:
            result = identify(model, record, unknowns, progress=progress, **options)
    except Exception as error:
        if message := scripts.blame(error):
            raise ValueError(message) from None
        raise
    source = {"job": job.text, "data": {"file": job.file.name, "sha256": checksum}}
    return dataclasses.replace(result, provenance=result.provenance | source)

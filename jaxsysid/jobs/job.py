"""A job file: the data, the model, the unknowns and the method of one identification."""

import dataclasses
import hashlib
import tomllib
from pathlib import Path
from typing import Any

import jax

from jaxsysid._messages import check_count, unknown_name
from jaxsysid.estimation.global_iteration import Bank
from jaxsysid.estimation.identify import METHODS, identify
from jaxsysid.estimation.result import Result
from jaxsysid.estimation.unknowns import checked_ranges
from jaxsysid.filters import named
from jaxsysid.jobs.builders import Scripts
from jaxsysid.jobs.model_table import build_model
from jaxsysid.jobs.tables import NUMBER, checked, flattened
from jaxsysid.records.reading import read
from jaxsysid.records.text import decode
from jaxsysid.schemes import EulerMaruyama, Heun, ItoTaylor, RungeKutta

_TABLES = {"data": dict, "model": dict, "unknowns": dict, "method": dict}
_CHANNELS = (list, str, int)
_DATA = {"file": str, "inputs": _CHANNELS, "outputs": _CHANNELS, "rate": NUMBER, "rows": list, "hold": str}
_SEARCH = {"candidates": int, "rounds": int, "extend": bool}
_METHOD = {
    "kind": str,
    "filter": str,
    "particles": int,
    "scheme": str,
    "substeps": int,
    "seed": int,
    "precision": str,
    **_SEARCH,
}
_SCHEMES = {"runge_kutta": RungeKutta, "ito_taylor": ItoTaylor, "heun": Heun, "euler_maruyama": EulerMaruyama}


@dataclasses.dataclass(frozen=True)
class Job:
    text: str
    folder: Path
    file: Path
    """The data."""
    reading: dict[str, Any]
    model: dict[str, Any]
    unknowns: dict[str, Any]
    method: dict[str, Any]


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
    method = checked("[method]", tables.get("method", {}), _METHOD)
    return Job(
        text,
        path.parent,
        data or path.parent / named_file,
        reading,
        tables["model"],
        flattened(tables["unknowns"]),
        method,
    )


def _options(table: dict[str, Any]) -> dict[str, Any]:
    """`identify`'s keyword arguments."""
    kind, scheme, seed = table.get("kind", "auto"), table.get("scheme", "runge_kutta"), table.get("seed", 0)
    if kind not in METHODS:
        raise unknown_name("method", kind, METHODS)
    if scheme not in _SCHEMES:
        raise unknown_name("scheme", scheme, _SCHEMES)
    check_count("seed", seed, 0)
    settings = {"particles": table["particles"]} if "particles" in table else {}
    if "scheme" in table or "substeps" in table:
        settings["scheme"] = _SCHEMES[scheme](table.get("substeps"))
    name = table.get("filter", "optimal" if "particles" in table else "extended" if settings else None)
    return {
        "method": Bank(**{key: table[key] for key in _SEARCH if key in table}),
        "filter": name and named.build(name, **settings),
        "key": jax.random.key(seed),
        "precision": table.get("precision", "float64"),
    }


def run_job(job: Job, *, progress: bool = False) -> Result:
    options, record = _options(job.method), read(job.file, **job.reading)
    stand_ins = {name: (span.low + span.high) / 2 for name, span in checked_ranges(job.unknowns).items()}
    with job.file.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    scripts = Scripts(job.folder)
    try:
        with jax.enable_x64(options["precision"] == "float64"):
            model = build_model(job.model, stand_ins, scripts)
        result = identify(model, record, job.unknowns, progress=progress, **options)
    except Exception as error:
        if message := scripts.blame(error):
            raise ValueError(message) from None
        raise
    source = {"job": job.text, "data": {"file": job.file.name, "sha256": checksum}}
    return dataclasses.replace(result, provenance=result.provenance | source)

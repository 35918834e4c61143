"""A job file: the data, the model, the unknowns and the method of one identification."""

import contextlib
import dataclasses
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxsysid.estimation import priors
from jaxsysid.estimation.identify import identify
from jaxsysid.estimation.prediction import Prediction
from jaxsysid.estimation.problem import one_record
from jaxsysid.estimation.result import Result
from jaxsysid.estimation.track_result import Track
from jaxsysid.estimation.tracking import track
from jaxsysid.estimation.unknowns import Range, checked_ranges
from jaxsysid.jobs.builders import Scripts, build, builder_of
from jaxsysid.jobs.data_table import KEYS, Source
from jaxsysid.jobs.method_table import identify_options, track_options, walks_of
from jaxsysid.jobs.modal_job import track_modes
from jaxsysid.jobs.model_table import build_model
from jaxsysid.jobs.tables import checked, flattened
from jaxsysid.models.base import Model
from jaxsysid.records.text import decode

_TABLES = {"data": (dict, list), **dict.fromkeys(("model", "unknowns", "method", "walks", "validation"), dict)}
_PRIORS = {
    "uniform": priors.Uniform,
    "log_uniform": priors.LogUniform,
    "normal": priors.Normal,
    "log_normal": priors.LogNormal,
}


@dataclasses.dataclass(frozen=True)
class Job:
    text: str
    folder: Path
    data: Path | None
    """Stands in for the file that the job names, or is the folder that holds its files."""
    tables: dict[str, Any]

    @property
    def _data_tables(self) -> list[Any]:
        return tables if isinstance(tables := self.tables["data"], list) else [tables]

    @property
    def sources(self) -> list[Source]:
        if not self._data_tables:
            raise ValueError("The job names no data: give a [data] table.")
        if len(self._data_tables) > 1 and self.data and not self.data.is_dir():
            raise ValueError("The job has several records, so --data must be the folder that holds their files.")
        return [Source.of("[data]", table, self.folder, self.data) for table in self._data_tables]

    @property
    def ranges(self) -> dict[str, Range]:
        if "unknowns" not in self.tables:
            raise ValueError("The job needs an [unknowns] table.")
        given = flattened(self.tables["unknowns"], is_leaf=lambda table: isinstance(table.get("kind"), str))
        for name, table in given.items():
            if isinstance(table, dict):
                given[name] = build(where := f"the prior of {name}", *builder_of(where, table, _PRIORS, None), {})
        return checked_ranges(given)


def read_job(path: Path, data: Path | None = None) -> Job:
    if not path.is_file():
        raise FileNotFoundError(f"There is no job file {str(path)!r}.")
    try:
        text = decode(path.read_bytes())
        tables = tomllib.loads("\n".join(text.splitlines()))
    except ValueError as error:
        raise ValueError(f"{path.name} is not valid TOML: {error}") from None
    tables = {"method": {}, "walks": {}, "validation": {}} | checked(path.name, tables, _TABLES, ("data", "model"))
    checked("[validation]", tables["validation"], {**KEYS, "skip": int})
    return Job(text, path.parent, data, tables)


@contextlib.contextmanager
def _model_of(job: Job, precision: str = "float64") -> Iterator[Model]:
    """An error from the user's own file, while the model is in use, names its line."""
    scripts, stand_ins = Scripts(job.folder), {name: (span.low + span.high) / 2 for name, span in job.ranges.items()}
    try:
        with jax.enable_x64(precision == "float64"):
            model = build_model(job.tables["model"], stand_ins, scripts)
        yield model
    except Exception as error:
        if message := scripts.blame(error):
            raise ValueError(message) from None
        raise


def _result(job: Job, sources: list[Source], tracking: bool, progress: bool) -> Result | Track:
    method = job.tables["method"]
    if job.tables["model"].get("kind") == "modal":
        if not tracking or "unknowns" in job.tables or job.tables["walks"]:
            raise ValueError('A model of the kind "modal" is for jaxsysid track, with no [unknowns] or [walks].')
        record = one_record([source.read() for source in sources], "track")
        return track_modes(record, job.tables["model"], method, progress)
    ranges = job.ranges
    walks = walks_of(job.tables["walks"], ranges)
    options = track_options(method) if tracking else identify_options(method, walks)
    records: Any = [source.read() for source in sources]
    with _model_of(job, options["precision"]) as model:
        if tracking:
            return track(model, records, ranges | walks, progress=progress, **options)
        return identify(model, records, ranges, progress=progress, **options)


def run_job(job: Job, *, tracking: bool = False, progress: bool = False) -> Result | Track:
    sources = job.sources
    result = _result(job, sources, tracking, progress)
    first, *others = [checksum for source in sources for checksum in source.checksums()]
    source = {"job": job.text, "data": first} | ({"other_data": others} if others else {})
    return dataclasses.replace(result, provenance=result.provenance | source)


def validate_job(job: Job, result: Result, rows: list[int] | None, skip: int | None, draws: int) -> Prediction:
    """On the first `[data]` table, as changed by `[validation]` and then by the arguments."""
    changes = dict(job.tables["validation"])
    stated_skip = changes.pop("skip", 0)
    table = dict(checked("[data]", next(iter(job._data_tables), {}), KEYS))
    if "file" in changes:
        table.pop("rows", None)
    record = Source.of("[data]", table | changes | ({"rows": rows} if rows else {}), job.folder, job.data).read()
    for name in job.ranges.keys() - result.parameters.keys():
        raise ValueError(f"The result has no estimate of {name!r}, so it is not from this job.")
    with _model_of(job) as model:
        return result.predict(record, skip=stated_skip if skip is None else skip, draws=draws, model=model)

"""The command line. Each command imports what it needs, so that `--help` answers at once."""

import contextlib
import dataclasses
import json
import math
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxsysid import __version__

if TYPE_CHECKING:
    from jaxsysid.estimation.result import Result
    from jaxsysid.estimation.track_result import Track

_PATH = click.Path(path_type=Path)
_json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON, alone on standard output.")
_data_option = click.option(
    "--data", type=_PATH, metavar="FILE", help="In place of the job's file; or the folder that holds its files."
)
_overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace an earlier result in the folder.")


@contextlib.contextmanager
def _working() -> Iterator[None]:
    """Keep standard output for the answer, and turn a mistake into one message and exit status 2."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (ValueError, TypeError, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)


def _as_json(estimates: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN, so a number that a collapsed cloud cannot give is null."""
    numbers = {
        name: {key: getattr(one, key) for key in ("mean", "sd", "low", "high")} for name, one in estimates.items()
    }
    return {name: {key: x if math.isfinite(x) else None for key, x in row.items()} for name, row in numbers.items()}


def _show(result: "Result | Track", as_json: bool, truth: dict[str, float] | None = None) -> None:
    from jaxsysid.reports.tables import as_text

    if not as_json:
        return click.echo(as_text(result, truth))
    answer: dict[str, Any] = {"parameters": _as_json(result.parameters), "warnings": result.warnings}
    if (derived := getattr(result, "derived", None)) is not None:
        answer["derived"] = _as_json(derived)
    if (changes := getattr(result, "changes", None)) is not None:
        answer["changes"] = [dataclasses.asdict(change) for change in changes]
        answer["alarms"] = [dataclasses.asdict(alarm) for alarm in getattr(result, "alarms", [])]
    click.echo(json.dumps(answer | ({"truth": truth} if truth else {}), indent=2))


def _write(result: "Result | Track", folder: Path, title: str, overwrite: bool) -> None:
    from jaxsysid.jobs import output

    with _working():
        output.write(result, folder, title, overwrite)
    click.echo(f"Wrote the result and {output.REPORT_FILE} to {folder}", err=True)


@click.group()
@click.version_option(__version__, prog_name="jaxsysid")
def main() -> None:
    """Identify the parameters of vibrating structures from measured records."""


@main.command()
@click.argument("study", default="duffing")
@click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="S", help="Seeds the record and the search."
)
@click.option("--list", "list_only", is_flag=True, help="Name the studies.")
@click.option("--out", type=_PATH, metavar="DIR", help="Also write the result and a report to this folder.")
@_overwrite_flag
@_json_flag
def demo(study: str, seed: int, list_only: bool, out: Path | None, overwrite: bool, as_json: bool) -> None:
    """Run a study on a simulated record, and compare with the truth."""
    from jaxsysid import studies
    from jaxsysid.jobs.output import choose_folder

    if list_only:
        lines = [f"{name:24}{studies.get(name).summary}" for name in studies.names()]
        return click.echo(json.dumps(studies.names()) if as_json else "\n".join(lines))
    with _working():
        chosen, folder = studies.get(study), out and choose_folder(out, study, overwrite)
        click.echo(chosen.summary, err=True)
        case = chosen.case(seed)
        result = chosen.solve(case, seed, progress=True)
    _show(result, as_json, case.truth)
    if folder:
        _write(result, folder, study, overwrite)


def _job_command(function: Callable[..., None]) -> click.Command:
    options = [
        click.argument("job", type=_PATH),
        _data_option,
        click.option(
            "--out", type=_PATH, metavar="DIR", help="Folder for the result and report. [default: JOB-result]"
        ),
        _overwrite_flag,
        _json_flag,
    ]
    for option in reversed(options):
        function = option(function)
    return main.command()(function)


def _run_job(job: Path, data: Path | None, out: Path | None, overwrite: bool, as_json: bool, tracking: bool) -> None:
    from jaxsysid.jobs.job import read_job, run_job
    from jaxsysid.jobs.output import choose_folder

    with _working():
        parsed = read_job(job, data)
        folder = choose_folder(out, job.stem, overwrite)
        result = run_job(parsed, tracking=tracking, progress=True)
    _show(result, as_json)
    _write(result, folder, f"{job.stem}: {parsed.sources[0].files[0].name}", overwrite)


@_job_command
def identify(**options: Any) -> None:
    """Identify the unknowns of a job file, and write the result and a report."""
    _run_job(**options, tracking=False)


@_job_command
def track(**options: Any) -> None:
    """Follow the unknowns of a job file through time, and find sudden changes; or follow its modes."""
    _run_job(**options, tracking=True)


def _pair(text: str | None, kind: type, option: str) -> list[Any] | None:
    try:
        first, second = map(kind, (text or "0:0").split(":"))
    except ValueError:
        raise ValueError(f"{option} takes two numbers with a colon between them; received {text!r}.") from None
    return None if text is None else [first, second]


@main.command()
@click.argument("job", type=_PATH)
@click.argument("folder", metavar="DIR", type=_PATH)
@_data_option
@click.option("--rows", metavar="A:B", help="From row A, counted from 0, up to but not including row B.")
@click.option("--skip", type=click.IntRange(0), metavar="K", help="The first K outputs set the state, unscored.")
@click.option("--plot", type=_PATH, metavar="FILE", help="Also draw the run and its 95 % band to this picture.")
@_overwrite_flag
@_json_flag
def validate(
    job: Path,
    folder: Path,
    data: Path | None,
    rows: str | None,
    skip: int | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Score a free run of the model that `identify` left in DIR."""
    from jaxsysid.jobs import output
    from jaxsysid.jobs.job import read_job, validate_job
    from jaxsysid.reports.storage import load

    with _working():
        parsed = read_job(job, data)
        prediction = validate_job(parsed, load(folder), _pair(rows, int, "--rows"), skip, 200 if plot else 0)
        if plot:
            output.write_picture(prediction, plot, overwrite)
    if not (data or rows or parsed.tables["validation"].keys() - {"skip"}):
        click.echo("These are the training rows. Name others with --rows, --data or a [validation] table.", err=True)
    units = dict(zip(prediction.names, prediction.units, strict=True))
    lines = [f"{name}: RMS error {error:.4g} {units[name]}".rstrip() for name, error in prediction.rmse.items()]
    click.echo(json.dumps({"rmse": prediction.rmse}, indent=2) if as_json else "\n".join(lines))


@main.command()
@click.argument("file", type=_PATH)
@click.option("--outputs", metavar="A,B", help="Channel names, or column numbers from 0. [default: all]")
@click.option("--rate", type=float, metavar="HZ", help="Samples a second, if the file does not say.")
@click.option("--band", metavar="LO:HI", help="The frequencies of interest, in Hz.")
@click.option("--rows", metavar="A:B", help="From row A, counted from 0, up to but not including row B.")
@click.option("--method", type=click.Choice(["data", "covariance"]), default="data", show_default=True)
@click.option("--order", type=int, metavar="N", help="The highest model order.")
@click.option("--plot", type=_PATH, metavar="FILE", help="Also draw the stabilisation diagram to this picture.")
@_overwrite_flag
@_json_flag
def modes(file: Path, plot: Path | None, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Find natural frequencies and damping ratios from the response alone."""
    from jaxsysid.estimation.modal.analysis import modes
    from jaxsysid.jobs.output import write_picture
    from jaxsysid.records.reading import read

    with _working():
        names = options["outputs"] and [
            int(name) if name.strip().isdecimal() else name.strip() for name in options["outputs"].split(",")
        ]
        record = read(file, outputs=names or None, rate=options["rate"], rows=_pair(options["rows"], int, "--rows"))
        found = modes(
            record, band=_pair(options["band"], float, "--band"), method=options["method"], order=options["order"]
        )
        if plot:
            write_picture(found, plot, overwrite)
    columns = found.frequencies, found.damping_ratios, found.frequency_sd, found.damping_ratio_sd
    keys = "frequency", "damping_ratio", "frequency_sd", "damping_ratio_sd"
    listed = [
        {key: float(x) if math.isfinite(x) else None for key, x in zip(keys, row, strict=True)}
        for row in zip(*columns, strict=True)
    ]
    click.echo(json.dumps({"modes": listed, "warnings": found.warnings}, indent=2) if as_json else found)

"""The command line. Each command imports what it needs, so that `--help` answers at once."""

import contextlib
import dataclasses
import json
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


def _show(result: "Result | Track", as_json: bool, truth: dict[str, float] | None = None) -> None:
    from jaxsysid.reports.tables import as_text

    if not as_json:
        return click.echo(as_text(result, truth))
    parameters = {
        name: {key: getattr(estimate, key) for key in ("mean", "sd", "low", "high")}
        for name, estimate in result.parameters.items()
    }
    answer: dict[str, Any] = {"parameters": parameters, "warnings": result.warnings}
    if (changes := getattr(result, "changes", None)) is not None:
        answer["changes"] = [dataclasses.asdict(change) for change in changes]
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
        click.option(
            "--data", type=_PATH, metavar="FILE", help="Use this file in place of the one that the job names."
        ),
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
    _write(result, folder, f"{job.stem}: {parsed.file.name}", overwrite)


@_job_command
def identify(**options: Any) -> None:
    """Identify the unknowns of a job file, and write the result and a report."""
    _run_job(**options, tracking=False)


@_job_command
def track(**options: Any) -> None:
    """Follow the unknowns of a job file through time, and find sudden changes."""
    _run_job(**options, tracking=True)

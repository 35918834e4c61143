"""The commands that run one job or study."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from jaxsysid.cli import machine
from jaxsysid.cli.common import PATH, json_flag, overwrite_flag, pair, print_json, rows_option, together, warn, working

_data_option = click.option(
    "--data", type=PATH, metavar="FILE", help="In place of the job's file; or the folder that holds its files."
)
_job_options = together(
    click.argument("job", type=PATH),
    _data_option,
    click.option("--out", type=PATH, metavar="DIR", help="Folder for the result and report. [default: JOB-result]"),
    overwrite_flag,
    json_flag,
    machine.options,
)


def estimates_json(estimates: dict[str, Any]) -> dict[str, Any]:
    return {name: {key: getattr(one, key) for key in ("mean", "sd", "low", "high")} for name, one in estimates.items()}


def findings_json(repairs: list[Any], free_run: dict[str, float]) -> dict[str, Any]:
    listed = [{key: value for key, value in dataclasses.asdict(one).items() if value != {}} for one in repairs]
    return {"repairs": listed, "free_run": free_run}


def _show(result: Any, as_json: bool, truth: dict[str, float] | None = None) -> None:
    from jaxsysid.reports.tables import as_text

    if not as_json:
        return click.echo(as_text(result, truth))
    answer: dict[str, Any] = {"parameters": estimates_json(result.parameters), "warnings": result.warnings}
    if hasattr(result, "derived"):
        answer["derived"] = estimates_json(result.derived)
        answer |= findings_json(result.repairs, result.free_run)
        answer |= {"unseen": result.unseen} if hasattr(result, "unseen") else {}
    else:
        answer |= {name: list(map(dataclasses.asdict, getattr(result, name))) for name in ("changes", "alarms")}
    print_json(answer | ({"truth": truth} if truth else {}))


@contextlib.contextmanager
def _saved(result: Any, folder: Path | None, title: str, overwrite: bool, table: Any = None) -> Iterator[None]:
    """Round the printing. The result is saved first, and printed even if that fails, so neither failure loses it."""
    from jaxsysid.jobs.running import output

    try:
        if folder:
            with working():
                output.write(result, folder, title, overwrite, table)
    except SystemExit:
        yield
        raise
    yield
    if folder:
        click.echo(f"Wrote the result and {output.REPORT_FILE} to {folder}", err=True)


@click.command()
@click.argument("study", default="duffing")
@click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="S", help="Seeds the record and the search."
)
@click.option("--list", "list_only", is_flag=True, help="Name the studies.")
@click.option("--out", type=PATH, metavar="DIR", help="Also write the result and a report to this folder.")
@overwrite_flag
@json_flag
@machine.device_option
def demo(
    study: str, seed: int, list_only: bool, out: Path | None, overwrite: bool, as_json: bool, device: str | None
) -> None:
    """Run a study on a simulated record, and compare with the truth."""
    from jaxsysid import studies
    from jaxsysid.jobs.running.output import claimed
    from jaxsysid.machine import rehearsal

    if list_only:
        lines = [f"{name:24}{studies.get(name).summary}" for name in studies.names()]
        return print_json(studies.names()) if as_json else click.echo("\n".join(lines))
    machine.start(device)
    with contextlib.ExitStack() as stack:
        with working():
            chosen, folder = studies.get(study), out and stack.enter_context(claimed(out, study, overwrite))
            click.echo(chosen.summary, err=True)
            with rehearsal.meanwhile(*rehearsal.importing("scipy.stats")):
                case = chosen.case(seed)
            result = chosen.solve(case, seed, progress=True)
        with _saved(result, folder, study, overwrite):
            _show(result, as_json, case.truth)


def _run_job(
    command: str, job: Path, data: Path | None, out: Path | None, overwrite: bool, as_json: bool, **where: Any
) -> None:
    with machine.started(**where) as is_first, contextlib.ExitStack() as stack:
        from jaxsysid.jobs.job import read_job
        from jaxsysid.jobs.running import execution, output
        from jaxsysid.machine import rehearsal

        with working(), rehearsal.meanwhile(*rehearsal.importing("jaxsysid.reports.page")):
            parsed = read_job(job, data)
            folder = stack.enter_context(output.claimed(out, job.stem, overwrite)) if is_first else Path()
            search = execution.reconstruct_job if command == "reconstruct" else execution.identify_job
            table = stack.enter_context(tempfile.TemporaryFile(dir=folder)) if command == "track" and is_first else None
            if command == "track":
                result = execution.track_job(parsed, lambda block: output.append_rows(table, block) if table else None)
            else:
                result = search(parsed, folder / output.CHECKPOINT_FILE)
        if is_first:
            with _saved(result, folder, f"{job.stem}: {parsed.sources[0].files[0].name}", overwrite, table):
                _show(result, as_json)


@click.command()
@_job_options
def identify(**options: Any) -> None:
    """Identify the unknowns of a job file, and write the result and a report. Run it again to resume."""
    _run_job("identify", **options)


@click.command()
@_job_options
def reconstruct(**options: Any) -> None:
    """Identify, then write the job's unmeasured inputs and virtual sensors to reconstruction.csv, with a report."""
    _run_job("reconstruct", **options)


@click.command()
@_job_options
def track(**options: Any) -> None:
    """Follow the unknowns of a job file through time, and find sudden changes; or follow its modes."""
    _run_job("track", **options)


@click.command()
@click.argument("job", type=PATH)
@_data_option
@click.option(
    "--modes", type=PATH, metavar="DIR", help="What jaxsysid modes wrote. By default, the modes of the job's data."
)
@click.option("--out", type=PATH, metavar="DIR", help="[default: JOB-result]")
@overwrite_flag
@json_flag
@machine.device_option
def update(
    job: Path,
    data: Path | None,
    modes: Path | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
    device: str | None,
) -> None:
    """Identify the unknowns of a job file from measured modes, and write the result and a report."""
    from jaxsysid.jobs.job import read_job
    from jaxsysid.jobs.running import execution, output
    from jaxsysid.reports.storage import load

    machine.start(device)
    with contextlib.ExitStack() as stack:
        with working():
            parsed = read_job(job, data, needs_data=modes is None)
            folder = stack.enter_context(output.claimed(out, job.stem, overwrite))
            result = execution.update_job(parsed, modes and load(modes))
        with _saved(result, folder, f"{job.stem}: modal updating", overwrite):
            _show(result, as_json)


@click.command()
@click.argument("job", type=PATH)
@click.argument("folder", metavar="DIR", type=PATH)
@_data_option
@rows_option
@click.option("--skip", type=click.IntRange(0), metavar="K", help="The first K outputs set the state, unscored.")
@click.option("--plot", type=PATH, metavar="FILE", help="Also draw the run and its 95 % band to this picture.")
@overwrite_flag
@json_flag
@machine.device_option
def validate(
    job: Path,
    folder: Path,
    data: Path | None,
    rows: str | None,
    skip: int | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    device: str | None,
) -> None:
    """Score a free run of the model that `identify` left in DIR."""
    from jaxsysid.jobs.job import read_job
    from jaxsysid.jobs.running.execution import validate_job
    from jaxsysid.reports.storage import load

    machine.start(device)
    with working():
        parsed = read_job(job, data)
        prediction, notes = validate_job(parsed, load(folder), pair(rows, int, "--rows"), skip, 200 if plot else 0)
        if plot:
            from jaxsysid.jobs.running.output import write_picture
            from jaxsysid.reports.drawing.signals import draw_prediction

            write_picture(draw_prediction, prediction, plot, overwrite)
    warn(notes)
    if not (data or rows or parsed.tables["validation"].keys() - {"skip"}):
        click.echo("These are the training rows. Name others with --rows, --data or a [validation] table.", err=True)
    units = dict(zip(prediction.names, prediction.units, strict=True))
    lines = [f"{name}: RMS error {error:.4g} {units[name]}".rstrip() for name, error in prediction.rmse.items()]
    return print_json({"rmse": prediction.rmse}) if as_json else click.echo("\n".join(lines))

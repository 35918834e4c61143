"""The commands of a modal test."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import click

from jaxsysid.cli.common import PATH, as_flags, json_flag, overwrite_flag, pair, show, together, warn, working
from jaxsysid.cli.reading import channels, inputs_option, outputs_option, read_options, reading_options

_files = together(
    click.argument("file", type=PATH, nargs=-1, required=True),
    reading_options,
    inputs_option,
    outputs_option,
    click.option(
        "--hold",
        type=click.Choice(["zero", "linear", "cubic"]),
        default="cubic",
        show_default=True,
        help="The input between samples.",
    ),
)


def _read(
    files: tuple[Path, ...], inputs: str | None, outputs: str | None, hold: Any, reading: Any
) -> tuple[Any, list[str]]:
    from jaxsysid.jobs.data.modal_files import read_test

    test, notes = read_test(files, channels(inputs), channels(outputs), hold, read_options(reading))
    return test, list(map(as_flags, notes))


def _driving_points(text: str | None) -> str | dict[str, str] | None:
    if not text or "=" not in text:
        return text
    pairs = [part.partition("=") for part in text.split(",")]
    return {drive.strip(): sensor.strip() for drive, _, sensor in pairs}


@click.command()
@_files
@click.option("--band", metavar="LO:HI", help="The frequencies of interest, in Hz.")
@click.option("--method", type=click.Choice(["data", "covariance"]), default="data", show_default=True)
@click.option("--order", type=int, metavar="N", help="The highest model order.")
@click.option(
    "--driving-point", metavar="OUTPUT", help="The sensor at the force, or INPUT=OUTPUT,... It scales the shapes."
)
@click.option(
    "--measures",
    type=click.Choice(["displacement", "velocity", "acceleration"]),
    help="Of that sensor, if the file does not say.",
)
@click.option("--plot", type=PATH, metavar="FILE", help="Also draw the stabilisation diagram to this picture.")
@click.option("--out", type=PATH, metavar="DIR", help="Also write the result, its tables and a report to this folder.")
@overwrite_flag
@json_flag
def modes(
    file: tuple[Path, ...],
    inputs: str | None,
    outputs: str | None,
    hold: str,
    band: str | None,
    method: Any,
    order: int | None,
    driving_point: str | None,
    measures: Any,
    plot: Path | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
    **reading: Any,
) -> None:
    """Find modes: from the response alone, with --inputs, or from frequency responses. Several files are setups."""
    from jaxsysid._files import checksum
    from jaxsysid.estimation.modal.modes import modes

    with working(as_flags), contextlib.ExitStack() as stack:
        if out:
            from jaxsysid.jobs.running import output

            stack.enter_context(output.claimed(out, "", overwrite))
        test, notes = _read(file, inputs, outputs, hold, reading)
        scaling = {"driving_point": _driving_points(driving_point), "measures": measures}
        found = modes(
            test, band=pair(band, float, "--band"), method=method, order=order, inputs=bool(inputs), **scaling
        )
        found.warnings[:0] = notes
        if out:
            from jaxsysid.jobs.running import output

            files = {"files": [{"file": one.name, "sha256": checksum(one)} for one in file]}
            title = f"Modes: {file[0].name}" + f" and {len(file) - 1} more" * (len(file) > 1)
            output.write(dataclasses.replace(found, provenance=found.provenance | files), out, title, overwrite)
            click.echo(f"Wrote {out / output.REPORT_FILE}, with the result and its tables beside it.", err=True)
        if plot:
            from jaxsysid.jobs.running.output import write_picture

            write_picture(found, plot, overwrite)
    show(found, as_json)


@click.command()
@_files
@click.option("--resolution", type=float, metavar="HZ", help="The width over which lines are averaged.")
@click.option("--out", type=PATH, metavar="FILE", help="Write the responses as .csv, .uff or .unv.")
@click.option("--plot", type=PATH, metavar="FILE", help="Draw them to this picture.")
@overwrite_flag
def response(
    file: tuple[Path, ...],
    inputs: str | None,
    outputs: str | None,
    hold: str,
    resolution: float | None,
    out: Path | None,
    plot: Path | None,
    overwrite: bool,
    **reading: Any,
) -> None:
    """Measure frequency responses, with coherence and error bands; or convert those of a universal file."""
    from jaxsysid.estimation.modal.responses.measuring import frequency_response
    from jaxsysid.jobs.running.output import write_picture

    with working(as_flags):
        if not (out or plot):
            raise ValueError("Say where the responses go, with --out or --plot.")
        test, notes = _read(file, inputs, outputs, hold, reading)
        if isinstance(test, list) and not inputs:
            raise ValueError("Name the channel of the force with --inputs.")
        found = frequency_response(test, resolution=resolution) if isinstance(test, list) else test
        if out:
            found.write(out, overwrite=overwrite)
        if plot:
            write_picture(found, plot, overwrite)
    warn(notes)
    click.echo(found)

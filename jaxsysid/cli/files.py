"""The commands that take a data file."""

from pathlib import Path
from typing import Any

import click

from jaxsysid.cli.common import (
    PATH,
    as_flags,
    json_flag,
    overwrite_flag,
    pair,
    print_json,
    rows_option,
    together,
    warn,
    working,
)

_reading = together(
    click.argument("file", type=PATH),
    click.option("--rate", type=float, metavar="HZ", help="Samples a second, if the file does not say."),
    rows_option,
    click.option("--group", metavar="NAME", help="A sheet or a group of channels, by name or number."),
    click.option("--time", metavar="NAME", help="The column that is time."),
    click.option("--time-unit", metavar="UNIT", help="s, ms, us or ns."),
    click.option("--separator", metavar="MARK", help="One character, tab or space."),
    click.option("--decimal", metavar="MARK", help="A point or a comma."),
    click.option("--encoding", metavar="NAME", help="Such as cp1251."),
)
_outputs = click.option("--outputs", metavar="A,B", help="Channel names, or column numbers from 0.")


def _name_or_number(text: str) -> str | int:
    return int(text) if text.strip().isdecimal() else text.strip()


def _channels(text: str | None) -> list[str | int] | None:
    return list(map(_name_or_number, text.split(","))) if text else None


def _options(given: dict[str, Any]) -> Any:
    from jaxsysid.records.selection import ReadOptions

    numbered = {key: _name_or_number(given[key]) for key in ("group", "time") if given[key] is not None}
    parsed: dict[str, Any] = given | numbered | {"rows": pair(given["rows"], int, "--rows")}
    return ReadOptions(**parsed)


@click.command()
@_reading
@json_flag
def inspect(file: Path, as_json: bool, **reading: Any) -> None:
    """Say how a file is read."""
    from jaxsysid.jobs import inspection

    with working(as_flags):
        found = inspection.inspect(file, _options(reading))
    found["warnings"] = list(map(as_flags, found["warnings"]))
    return print_json(found) if as_json else click.echo(inspection.as_text(found))


@click.command()
@_reading
@click.option(
    "--kind",
    default="duffing",
    show_default=True,
    help="Or bouc_wen, coulomb, shear_building, chain, structure, modal.",
)
@click.option("--inputs", metavar="A,B", help="Channel names, or column numbers from 0.")
@_outputs
@click.option(
    "--measures", type=click.Choice(["displacement", "velocity", "acceleration"]), help="If the file does not say."
)
@click.option("--out", type=PATH, metavar="JOB.toml", help="[default: FILE's name with .toml, in this folder]")
@overwrite_flag
def init(
    file: Path,
    kind: str,
    inputs: str | None,
    outputs: str | None,
    measures: str | None,
    out: Path | None,
    overwrite: bool,
    **reading: Any,
) -> None:
    """Write a commented job for a file and a kind of model."""
    from jaxsysid._files import write_whole
    from jaxsysid.jobs.template import job_text

    out = out or Path(f"{file.stem}.toml")
    with working(as_flags):
        text, notes = job_text(
            file, kind, out.parent, _channels(inputs), _channels(outputs), measures, _options(reading)
        )
        write_whole(out, text.encode(), overwrite=overwrite)
    warn(list(map(as_flags, notes)))
    todo = "Edit the lines marked EDIT and CHECK" if "EDIT" in text else "Check it"
    click.echo(f"Wrote {out}. {todo}, then run: jaxsysid {'track' if kind == 'modal' else 'identify'} {out}")


@click.command()
@_reading
@_outputs
@click.option("--band", metavar="LO:HI", help="The frequencies of interest, in Hz.")
@click.option("--method", type=click.Choice(["data", "covariance"]), default="data", show_default=True)
@click.option("--order", type=int, metavar="N", help="The highest model order.")
@click.option("--plot", type=PATH, metavar="FILE", help="Also draw the stabilisation diagram to this picture.")
@overwrite_flag
@json_flag
def modes(
    file: Path,
    outputs: str | None,
    band: str | None,
    method: Any,
    order: int | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    **reading: Any,
) -> None:
    """Find natural frequencies and damping ratios from the response alone."""
    from jaxsysid.estimation.modal.analysis import modes
    from jaxsysid.records.reading import as_record
    from jaxsysid.records.selection import select

    with working(as_flags):
        chosen = select(file, None, _channels(outputs), _options(reading))
        record = as_record([], chosen.outputs, chosen.rows, chosen.timing, "cubic")
        found = modes(record, band=pair(band, float, "--band"), method=method, order=order)
        found.warnings[:0] = map(as_flags, chosen.notes)
        if plot:
            from jaxsysid.jobs.output import write_picture
            from jaxsysid.reports.drawing.stabilisation import draw_stabilisation

            write_picture(draw_stabilisation, found, plot, overwrite)
    columns = found.frequencies, found.damping_ratios, found.frequency_sd, found.damping_ratio_sd
    keys = "frequency", "damping_ratio", "frequency_sd", "damping_ratio_sd"
    listed = [dict(zip(keys, map(float, row), strict=True)) for row in zip(*columns, strict=True)]
    return print_json({"modes": listed, "warnings": found.warnings}) if as_json else click.echo(found)

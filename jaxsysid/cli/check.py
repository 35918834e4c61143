"""The command that tries a device."""

import sys

import click

from jaxsysid.cli import machine


@click.command()
@machine.device_option
@click.option("--quick", is_flag=True, help="Two filters in place of all, and fewer sizes.")
def check(device: str | None, quick: bool) -> None:
    """Check a GPU's values against the CPU's and measure its speed, in a few minutes. Exit status 1 if any differ."""
    machine.start(device)
    from jaxsysid.studies import device_check

    failures = 0
    for line, holds in device_check.lines(quick):
        failures += not holds
        click.echo(line)
    click.echo(f"\n{failures} of the checks failed." if failures else "\nEvery check passed.")
    sys.exit(bool(failures))

"""What the kinds that hold a filter's `Fit` to a record share."""

from collections.abc import Mapping
from typing import Any

from jaxsysid.estimation.problem.residuals import Drive, Fit
from jaxsysid.estimation.results.result import Result
from jaxsysid.estimation.results.track import Track
from jaxsysid.reports import drawing, findings, html
from jaxsysid.reports.kinds.base import Archive, Manifest, Parts

MOST_CHANNELS = 4
_ARRAYS = ("times", "measured", "predicted", "sd", "simulated")
_SHARED = ("warnings", "method", "provenance", "units")
_ONE_STEP = "A filter follows its sensors, so this looks good even for a poor model. The residuals should be white."


def one_step(fit: Fit, free_run: Mapping[str, float]) -> str:
    worst = fit._of_channels(findings.worst_channels(fit, free_run, MOST_CHANNELS))
    return html.figure("One sample ahead", _ONE_STEP, drawing.signals.draw_fit, worst)


def shared_parts(result: Result | Track) -> Parts:
    fit, manifest = result.fit, {name: getattr(result, name) for name in _SHARED}
    manifest["outputs"] = {"names": fit.names, "units": fit.units}
    arrays = {f"fit_{name}": array for name in _ARRAYS if (array := getattr(fit, name)) is not None}
    if drive := fit._drive:
        manifest["inputs"], arrays["fit_inputs"] = {"names": drive.names, "units": drive.units}, drive.values
    return Parts(manifest, arrays)


def shared_fields(manifest: Manifest, archive: Archive) -> dict[str, Any]:
    labels: dict[str, Any] = {name: tuple(values) for name, values in manifest["outputs"].items()}
    if inputs := manifest.get("inputs"):
        labels["_drive"] = Drive(archive["fit_inputs"], tuple(inputs["names"]), tuple(inputs["units"]))
    fit = Fit(**{name: archive[f"fit_{name}"] for name in _ARRAYS if f"fit_{name}" in archive}, **labels)
    return {"fit": fit} | {name: manifest[name] for name in _SHARED}

"""Save and load results. The format is in docs/files.md; every later release must read it."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxsysid import __version__
from jaxsysid._files import packed, unpacked, write_whole
from jaxsysid.estimation.modal.analysis import ModalAnalysis
from jaxsysid.estimation.problem.residuals import Drive, Fit
from jaxsysid.estimation.results.estimate import Estimate
from jaxsysid.estimation.results.reconstruction import Reconstruction, Signal
from jaxsysid.estimation.results.repair import Repair
from jaxsysid.estimation.results.result import Evidence, Result, Round
from jaxsysid.estimation.results.shapes import Shapes
from jaxsysid.estimation.results.track import Alarm, Band, Change, Track
from jaxsysid.estimation.results.updating import Pair, Updating
from jaxsysid.records.limits import TooLargeError, check_arrays
from jaxsysid.reports.modal_storage import modal_analysis, modal_parts

FORMAT = 3
RESULT_FILE = "result.npz"
_FIT_ARRAYS = ("times", "measured", "predicted", "sd", "simulated")
_SHARED = ("warnings", "method", "provenance", "units")
Parts = tuple[dict[str, Any], dict[str, Any]]


def _each(by_name: dict[str, Any]) -> dict[str, Any]:
    return {name: dataclasses.asdict(value) for name, value in by_name.items()}


def _result_parts(result: Result) -> Parts:
    manifest: dict[str, Any] = {
        "kind": "identification",
        "parameters": _each(result.parameters),
        "derived": _each(result.derived),
        "evidence": result.evidence and dataclasses.asdict(result.evidence),
        "rounds": len(result.rounds),
        **{name: getattr(result, name) for name in ("ranges", "steps")},
        "best": result.point_estimate,
        "repairs": list(map(dataclasses.asdict, result.repairs)),
        "free_run": result.free_run,
    }
    arrays = {"correlation": result.correlation, "samples": np.array([result.samples[n] for n in result.parameters])}
    for index, bank in enumerate(result.rounds):
        arrays[f"round_{index}"] = np.stack([bank.log_likelihood, *(bank.candidates[n] for n in result.parameters)])
    if shapes := result._mode_shapes():
        manifest["points"], arrays["shapes"] = shapes.points, np.vstack(shapes[1:])
    if isinstance(result, Reconstruction):
        units = {name: signal.unit for name, signal in result.signals.items()}
        manifest |= {"kind": "reconstruction", "signals": units, "unseen": result.unseen}
        arrays["signals"] = np.array([[one.times, one.mean, one.sd] for one in result.signals.values()])
    if isinstance(result, Updating):
        manifest |= {"kind": "updating", "pairs": list(map(dataclasses.asdict, result.pairs))}
    return manifest, arrays


def _track_parts(track: Track) -> Parts:
    manifest = {
        "kind": "track",
        "names": list(track.bands),
        "probabilities": list(track.probabilities),
        "settings": track.settings,
        **{name: [dataclasses.asdict(one) for one in getattr(track, name)] for name in ("changes", "alarms")},
    }
    arrays = {"times": track.times, "probabilities": np.array(list(track.probabilities.values()))}
    for name in ("bands", "online")[: 1 + (track.online is not track.bands)]:
        arrays[name] = np.array([list(vars(getattr(track, name)[one]).values()) for one in track.bands])
    return manifest, arrays


def _file_at(path: str | os.PathLike[str]) -> Path:
    return Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)


def _parts_with_fit(result: Result | Track) -> Parts:
    manifest, arrays = _track_parts(result) if isinstance(result, Track) else _result_parts(result)
    manifest |= {name: getattr(result, name) for name in _SHARED}
    manifest["outputs"] = {"names": result.fit.names, "units": result.fit.units}
    if drive := result.fit._drive:
        manifest["inputs"], arrays["fit_inputs"] = {"names": drive.names, "units": drive.units}, drive.values
    arrays |= {f"fit_{name}": array for name in _FIT_ARRAYS if (array := getattr(result.fit, name)) is not None}
    return manifest, arrays


def save(result: Result | Track | ModalAnalysis, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    manifest, arrays = modal_parts(result) if isinstance(result, ModalAnalysis) else _parts_with_fit(result)
    manifest = {"format": FORMAT, "written_by": f"jaxsysid {__version__}"} | manifest
    write_whole(_file_at(path), packed(manifest, arrays), overwrite=overwrite)


def load(path: str | os.PathLike[str]) -> Any:
    """Read the result, track or modes that `save` wrote, or that a command left in a folder. No code runs."""
    path = _file_at(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no saved result {str(path)!r}.")
    try:
        check_arrays(path)
    except TooLargeError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception:  # Whatever else is wrong with it gets its message below.
        pass
    with path.open("rb") as file, unpacked(file, path, "result", FORMAT) as (manifest, archive):
        if manifest["kind"] == "modes":
            return modal_analysis(manifest, archive)
        labels: dict[str, Any] = {name: tuple(values) for name, values in manifest["outputs"].items()}
        if inputs := manifest.get("inputs"):
            labels["_drive"] = Drive(archive["fit_inputs"], tuple(inputs["names"]), tuple(inputs["units"]))
        fit = Fit(**{name: archive[f"fit_{name}"] for name in _FIT_ARRAYS if f"fit_{name}" in archive}, **labels)
        builders = {
            "identification": _result,
            "reconstruction": _reconstruction,
            "updating": _updating,
            "track": _track,
        }
        return builders[manifest["kind"]](manifest, archive, {"fit": fit} | {name: manifest[name] for name in _SHARED})


def _estimates(rows: dict[str, dict[str, float]]) -> dict[str, Estimate]:
    return {name: Estimate(**numbers) for name, numbers in rows.items()}


def _result(manifest: dict[str, Any], archive: Any, shared: dict[str, Any]) -> Result:
    names, banks = list(manifest["parameters"]), [archive[f"round_{index}"] for index in range(manifest["rounds"])]
    points = manifest.get("points")
    return Result(
        parameters=_estimates(manifest["parameters"]),
        derived=_estimates(manifest["derived"]),
        ranges={name: (low, high) for name, (low, high) in manifest["ranges"].items()},
        correlation=archive["correlation"],
        samples=dict(zip(names, archive["samples"], strict=True)),
        rounds=[Round(dict(zip(names, bank[1:], strict=True)), bank[0]) for bank in banks],
        point_estimate=manifest["best"],
        steps=manifest["steps"],
        evidence=manifest["evidence"] and Evidence(**manifest["evidence"]),
        # Format 1 has neither.
        repairs=[Repair(**fields) for fields in manifest.get("repairs", [])],
        free_run=manifest.get("free_run", {}),
        _shapes=Shapes(tuple(points), archive["shapes"][0], archive["shapes"][1:]) if points else None,
        **shared,
    )


def _reconstruction(manifest: dict[str, Any], archive: Any, shared: dict[str, Any]) -> Reconstruction:
    rows = zip(manifest["signals"].items(), archive["signals"], strict=True)
    signals = {name: Signal(times, mean, sd, unit) for (name, unit), (times, mean, sd) in rows}
    return Reconstruction(**vars(_result(manifest, archive, shared)), signals=signals, unseen=manifest["unseen"])


def _updating(manifest: dict[str, Any], archive: Any, shared: dict[str, Any]) -> Updating:
    def tupled(value: Any) -> Any:
        return tuple(map(tupled, value)) if isinstance(value, list) else value

    pairs = [Pair(**{name: tupled(value) for name, value in fields.items()}) for fields in manifest["pairs"]]
    return Updating(**vars(_result(manifest, archive, shared)), pairs=pairs)


def _track(manifest: dict[str, Any], archive: Any, shared: dict[str, Any]) -> Track:
    def bands(key: str) -> dict[str, Band]:
        return {name: Band(*rows) for name, rows in zip(manifest["names"], archive[key], strict=True)}

    def change(fields: dict[str, Any]) -> Change:
        sizes = {name: (size, sd) for name, (size, sd) in fields.pop("sizes").items()}
        return Change(**fields, sizes=sizes)

    best = bands("bands")
    return Track(
        times=archive["times"],
        bands=best,
        online=bands("online") if "online" in archive else best,
        changes=list(map(change, manifest["changes"])),
        alarms=[Alarm(**fields) for fields in manifest["alarms"]],
        settings=manifest["settings"],
        probabilities=dict(zip(manifest["probabilities"], archive["probabilities"], strict=True)),
        **shared,
    )

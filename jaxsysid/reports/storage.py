"""A saved result: a NumPy `.npz` archive of plain arrays and one JSON text. Nothing in it can run."""

import dataclasses
import io
import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxsysid.estimation.result import Estimate, Evidence, Fit, Result, Round

FORMAT = 1
RESULT_FILE = "result.npz"
_FIT_ARRAYS = ("times", "measured", "predicted", "sd")


def write_whole(path: Path, content: bytes, *, overwrite: bool) -> None:
    """Either the whole content arrives under `path`, or nothing changes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    taken = FileExistsError(f"{path} exists already. Choose another name, or ask to overwrite it.")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            try:
                # Unlike a rename, a link fails if another writer got there first.
                return os.link(draft, path)
            except OSError:
                if path.exists():
                    raise taken from None
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save(result: Result, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    names = list(result.parameters)
    manifest = {
        "format": FORMAT,
        "parameters": {name: dataclasses.asdict(estimate) for name, estimate in result.parameters.items()},
        "warnings": result.warnings,
        "method": result.method,
        "ranges": result.ranges,
        "rounds": len(result.rounds),
        "outputs": {"names": result.fit.names, "units": result.fit.units},
        "provenance": result.provenance,
        "best": result.best,
        "steps": result.steps,
        "evidence": result.evidence and dataclasses.asdict(result.evidence),
        "derived": {name: dataclasses.asdict(estimate) for name, estimate in result.derived.items()},
    }
    arrays: dict[str, Any] = {
        "manifest": np.frombuffer(json.dumps(manifest).encode(), np.uint8),
        "correlation": result.correlation,
        "samples": np.stack([result.samples[name] for name in names]),
        **{f"fit_{name}": getattr(result.fit, name) for name in _FIT_ARRAYS},
    }
    for index, bank in enumerate(result.rounds):
        arrays[f"round_{index}"] = np.stack([bank.log_likelihood, *(bank.candidates[name] for name in names)])
    content = io.BytesIO()
    np.savez_compressed(content, **arrays)
    path = Path(path)
    write_whole(path / RESULT_FILE if path.is_dir() else path, content.getvalue(), overwrite=overwrite)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result from the file that `Result.save` wrote, or the folder that `jaxsysid identify` wrote."""
    path = Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no saved result {str(path)!r}.")
    content = io.BytesIO(path.read_bytes())
    try:
        with np.load(content, allow_pickle=False) as archive:
            manifest = json.loads(archive["manifest"].tobytes())
            if manifest["format"] <= FORMAT:
                return _from_format_1(manifest, archive)
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise ValueError(f"{path} is not a jaxsysid result, or it is damaged.") from None
    raise ValueError(f"{path} has the format {manifest['format']}, and this jaxsysid reads up to {FORMAT}. Upgrade it.")


def _from_format_1(manifest: dict[str, Any], archive: Any) -> Result:
    names, outputs = list(manifest["parameters"]), manifest["outputs"]
    banks = [archive[f"round_{index}"] for index in range(manifest["rounds"])]
    return Result(
        parameters={name: Estimate(**numbers) for name, numbers in manifest["parameters"].items()},
        warnings=manifest["warnings"],
        method=manifest["method"],
        ranges={name: (low, high) for name, (low, high) in manifest["ranges"].items()},
        correlation=archive["correlation"],
        samples=dict(zip(names, archive["samples"], strict=True)),
        rounds=[Round(dict(zip(names, bank[1:], strict=True)), bank[0]) for bank in banks],
        fit=Fit(
            **{name: archive[f"fit_{name}"] for name in _FIT_ARRAYS},
            names=tuple(outputs["names"]),
            units=tuple(outputs["units"]),
        ),
        provenance=manifest["provenance"],
        best=manifest.get("best") or {name: numbers["mean"] for name, numbers in manifest["parameters"].items()},
        steps=manifest.get("steps", []),
        evidence=Evidence(**manifest["evidence"]) if manifest.get("evidence") else None,
        derived={name: Estimate(**numbers) for name, numbers in manifest.get("derived", {}).items()},
    )

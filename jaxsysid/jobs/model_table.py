"""From a job's `[model]` table to a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.io

from jaxsysid import models
from jaxsysid._messages import unknown_name
from jaxsysid.jobs.builders import Scripts, build, builder_of
from jaxsysid.jobs.tables import flattened
from jaxsysid.models import elements, sensors
from jaxsysid.records import limits
from jaxsysid.records.formats.mat import check_elements
from jaxsysid.records.formats.text.decoding import decode

_ASSEMBLED = {"structure": models.Structure, "shear_building": models.shear_building, "chain": models.chain}
_MODELS = {
    "duffing": models.Duffing,
    "bouc_wen": models.BoucWen,
    "coulomb": models.Coulomb,
    "lorenz": models.Lorenz,
    **_ASSEMBLED,
}
_ELEMENTS = {
    "spring": elements.Spring,
    "damper": elements.Damper,
    "polynomial_spring": elements.PolynomialSpring,
    "cable": elements.Cable,
    "gap": elements.Gap,
    "friction": elements.Friction,
    "hysteresis": elements.Hysteresis,
}
_SENSORS = {name.lower(): getattr(sensors, name) for name in sensors.__all__}
_BODIES = {"beam": models.Beam, "matrices": models.Matrices}
_DISTRIBUTIONS = {"normal": models.Normal, "laplace": models.Laplace, "student_t": models.StudentT}


def build_model(table: dict[str, Any], stand_ins: dict[str, float], scripts: Scripts) -> models.Model:
    builder, arguments = builder_of("[model]", table, _MODELS, scripts)
    if builder in _ASSEMBLED.values():
        arguments = _with_parts(arguments, stand_ins, scripts)
    for key in arguments.keys() & {"measurement_distribution", "process_distribution"}:
        shape = {"kind": arguments[key]} if isinstance(arguments[key], str) else arguments[key]
        arguments[key] = build(key, *builder_of(key, shape, _DISTRIBUTIONS, scripts), {})
    return build("[model]", builder, arguments, stand_ins)


def _table(arguments: dict[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(table := arguments.get(key, {}), dict):
        raise ValueError(f"[model.{key}] must be a table by name; received {table!r:.80}.")
    return table


def _with_parts(arguments: dict[str, Any], stand_ins: dict[str, float], scripts: Scripts) -> dict[str, Any]:
    shared = flattened(_table(arguments, "shared"))
    for name, members in shared.items():
        if not (isinstance(members, list) and all(isinstance(member, str) for member in members)):
            raise ValueError(f"{name} in [model.shared] must be a list of parameter names; received {members!r}.")
        stand_ins = stand_ins | (dict.fromkeys(members, stand_ins[name]) if name in stand_ins else {})
    parts: dict[str, Any] = {"shared": shared, "elements": {}}
    for name, table in _table(arguments, "elements").items():
        where = f"[model.elements.{name}]"
        own = {key.removeprefix(f"{name}."): value for key, value in stand_ins.items() if key.startswith(f"{name}.")}
        builder, rest = builder_of(where, table, _ELEMENTS, scripts)
        parts["elements"][name] = build(where, builder, _with_ends(where, rest), own)
    if not isinstance(listed := arguments.get("sensors"), list):
        raise ValueError('[model] needs sensors, a list such as [{kind = "velocity", at = "floor1"}].')
    parts["sensors"] = [_sensor(f"sensor {number}", table) for number, table in enumerate(listed, 1)]
    if "body" in arguments:
        builder, rest = builder_of("[model.body]", arguments["body"], _BODIES, None)
        if builder is models.Matrices:
            files = [key for key in ("mass", "stiffness", "damping", "influence") if isinstance(rest.get(key), str)]
            rest |= {key: _read_matrix(rest[key], scripts) for key in files}
        parts["body"] = build("[model.body]", builder, rest, stand_ins)
    return arguments | parts


def _with_ends(where: str, table: dict[str, Any]) -> dict[str, Any]:
    ends = table.pop("between", None)
    if not (isinstance(ends, list) and len(ends) == 2 and all(isinstance(end, str) for end in ends)):
        raise ValueError(f'{where} needs two points, as in between = ["ground", "floor1"].')
    return table | {"first": ends[0], "second": ends[1]}


def _sensor(where: str, table: Mapping[str, Any]) -> Any:
    builder, rest = builder_of(where, table, _SENSORS, None)
    if not isinstance(rest.get("total", False), bool):
        raise ValueError(f"total in {where} must be true or false; received {rest['total']!r}.")
    return build(where, builder, _with_ends(where, rest) if builder is sensors.Drift else rest, {})


def _read_matrix(source: str, scripts: Scripts) -> Any:
    """`FILE.mtx`, `FILE.npy`, `FILE.mat:VARIABLE`, or text with blanks or commas between the numbers."""
    file, _, variable = source.rpartition(":") if ".mat:" in source.lower() else (source, "", "")
    scripts.files.append(path := scripts.folder / file)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        limits.check_size("It takes", path.stat().st_size)
        if path.suffix.lower() == ".mtx":
            return scipy.io.mmread(path, spmatrix=False)
        if path.suffix.lower() == ".npy":
            return np.array(np.lib.format.open_memmap(path, mode="r"))
        if path.suffix.lower() != ".mat":
            text = decode(path.read_bytes())
            return np.loadtxt(text.splitlines(), delimiter="," if "," in text else None)
        check_elements(path)
        stored = scipy.io.loadmat(path, squeeze_me=True, spmatrix=False)
    except Exception as error:  # A damaged file makes these readers raise almost any type.
        raise ValueError(f"Cannot read a matrix from {path.name}: {error}") from None
    if variable not in stored:
        raise unknown_name(f"variable, in {path.name}:VARIABLE,", variable, [name for name in stored if name[0] != "_"])
    return stored[variable]

"""From a job's `[unmeasured]` and `[virtual]` tables to inputs and sensors that were not recorded."""

from collections.abc import Mapping
from typing import Any

from jaxsysid import models
from jaxsysid.estimation.sensing.quantities import Virtual
from jaxsysid.jobs.table_checks import NUMBER, checked
from jaxsysid.jobs.tables.builders import Scripts
from jaxsysid.jobs.tables.model_table import sensor_of
from jaxsysid.models.structures.layout import as_tuple
from jaxsysid.models.wrappers.unmeasured import TERMS, Unmeasured

_KEYS = {"at": str, "base": bool, "input": int, "form": str, **dict.fromkeys(TERMS, NUMBER)}


def unmeasured_of(table: Mapping[str, Any]) -> dict[str, Unmeasured]:
    found = {}
    for name, entry in table.items():
        given = checked(where := f"{name} in [unmeasured]", entry, _KEYS)
        try:
            found[name] = Unmeasured(**given)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
    return found


def with_loads_named(table: dict[str, Any], inputs: Mapping[str, Unmeasured]) -> dict[str, Any]:
    """The `[model]` table. Matrices are reduced for the loads that their structure has when it is built."""
    if table.get("kind") != "structure" or "body" not in table or any(one.input is not None for one in inputs.values()):
        return table
    forces = list(as_tuple(table.get("forces")))
    taken = [None, *forces, *as_tuple(table.get("supports"))]
    return table | {"forces": forces + [one.at for one in inputs.values() if one.at not in taken]}


def with_stated_inputs(model: models.Model, inputs: Mapping[str, Unmeasured]) -> models.Model:
    return models.with_unmeasured(model, inputs) if inputs else model


def virtual_of(table: Mapping[str, Any], scripts: Scripts) -> dict[str, Virtual]:
    """A `kind` of the form FILE.py:NAME is a function of the user's."""
    found = {}
    for name, entry in table.items():
        where, kind = f"{name} in [virtual]", entry.get("kind") if isinstance(entry, dict) else None
        if isinstance(kind, str) and ".py:" in kind:
            found[name] = scripts.find(checked(where, entry, {"kind": str})["kind"])
        else:
            found[name] = sensor_of(where, entry)
    return found

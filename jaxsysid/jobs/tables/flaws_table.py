"""From a job's `[flaws]` table, and the flaws among its unknowns, to a model that has them."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from jaxsysid._messages import unknown_name
from jaxsysid.estimation.space.patterns import is_pattern, key_for
from jaxsysid.jobs.table_checks import NUMBER, checked, flattened
from jaxsysid.models.core.base import Model
from jaxsysid.models.core.checks import check_is_model, output_count
from jaxsysid.models.wrappers.flaws import OF_INPUTS, Flaws, with_flaws

_TERMS = [field.name for field in dataclasses.fields(Flaws)]
_NAME = re.compile(r"(input|output)(\d+|\*)\..+")


def _check_name(name: str, where: str, channels: list[str]) -> None:
    channel, _, term = name.partition(".")
    if channel not in channels and channel not in ("input*", "output*"):
        raise unknown_name(f"channel in {where}:", channel, channels)
    if term not in (terms := OF_INPUTS if channel.startswith("input") else _TERMS):
        raise unknown_name(f"flaw of {channel} in {where}:", term, terms)


def with_stated_flaws(model: Model, table: dict[str, Any], stand_ins: Mapping[str, float]) -> Model:
    """`stand_ins` are values for the unknowns, by name or by pattern."""
    given = flattened(table)
    unknown = {name: value for name, value in stand_ins.items() if _NAME.fullmatch(name)}
    if not (given or unknown):
        return model
    check_is_model(model)
    # A script may return a model that has its flaws, or parts with such names.
    present = model.parameters()
    taken = [key for key in unknown if any(key_for(name, [key.partition("[")[0]]) for name in present)]
    unknown = {key: value for key, value in unknown.items() if key not in taken}
    checked("[flaws]", given, dict.fromkeys(given, NUMBER))
    origin, counts = given.pop("origin", 0.0), {"output": output_count(model), "input": model.input_size}
    channels = {f"{side}{number + 1}": (side, number) for side, count in counts.items() for number in range(count)}
    for where, names in (("[flaws]", given), ("[unknowns]", unknown)):
        for name in names:
            _check_name(name, where, list(channels))
    sides: dict[str, dict[int, Flaws]] = {"output": {}, "input": {}}
    for channel, (side, number) in channels.items():
        terms = {}
        for term in _TERMS:
            name = f"{channel}.{term}"
            stated, sought = key_for(name, given), key_for(name, unknown)
            if stated == name and sought and is_pattern(sought):
                raise ValueError(f"{name} is given in [flaws], and the pattern {sought!r} makes it an unknown too.")
            terms[term] = unknown[sought] if sought else given[stated] if stated else None
        # The middle of a range from -2 to 2 is no gain.
        if terms["gain"] == 0 and key_for(f"{channel}.gain", unknown):
            terms["gain"] = 1.0
        sides[side][number] = Flaws(**terms)
    return with_flaws(model, sides["output"], sides["input"], origin=origin)

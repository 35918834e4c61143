"""Values for the unknowns while a job's model is built, so that `[model]` need not give any."""

import re
from collections.abc import Mapping
from typing import Any

from jaxsysid._messages import listing
from jaxsysid.estimation.space.patterns import is_pattern, key_for


class StandIns:
    """By name or by pattern."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self.values = dict(values)
        self.shared: dict[str, str] = {}
        """The name under which each shared parameter goes."""
        self.by_pattern: dict[str, str] = {}
        """The names that a pattern has served. Each must turn out to be a parameter."""

    def get(self, name: str, *, needed: bool) -> float | None:
        """A pattern serves only what is `needed`, since it may also fit an option that is no parameter."""
        name = self.shared.get(name, name)
        key = key_for(name, self.values) if needed else name
        if key is not None and is_pattern(key):
            self.by_pattern[name] = key
        return self.values.get(key or name)


def _count(point: str, link: str, arguments: Mapping[str, Any], stand_ins: StandIns) -> int:
    """From a list in `[model]`; else from the highest number in the name of an unknown."""
    for key in ("masses", "stiffness", "damping", "damping_ratio"):
        if isinstance(arguments.get(key), list):
            return len(arguments[key])
    names = [*stand_ins.values, *stand_ins.shared]
    numbered = [re.fullmatch(rf"(?:{point}|{link})(\d{{1,4}})\.\w+", name) for name in names]
    return max((int(found[1]) for found in numbered if found), default=0)


def in_line(point: str, link: str, arguments: Mapping[str, Any], stand_ins: StandIns) -> dict[str, list[float]]:
    """The `masses` and `stiffness` that a shear building or a chain leaves out."""
    count, replaced, filled = _count(point, link, arguments, stand_ins), arguments["elements"], {}
    if not count and "masses" not in arguments:
        raise ValueError(
            f"[model] needs 'masses', or else a way to count them: a list of stiffness or damping, or unknowns by "
            f"their full names, as {point}1.mass is."
        )
    for key, part, field in (("masses", point, "mass"), ("stiffness", link, "stiffness")):
        if key in arguments or key in stand_ins.values:
            continue
        names = [f"{part}{number}" for number in range(1, count + 1)]
        # A link that an element replaces is thrown away, so any value will do.
        values = {
            f"{name}.{field}": 1.0
            if part == link and name in replaced
            else stand_ins.get(f"{name}.{field}", needed=True)
            for name in names
        }
        if missing := [name for name, value in values.items() if value is None]:
            raise ValueError(
                f"[model] needs {key!r}, or a range in [unknowns] for each of {listing(missing)}. "
                f'One line serves all: "{part}*.{field}" = [low, high].'
            )
        filled[key] = list(values.values())
    return filled

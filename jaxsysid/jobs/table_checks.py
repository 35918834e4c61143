"""Checks that every table of a job file shares."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxsysid._messages import unknown_name

Kinds = Mapping[str, type | tuple[type, ...]]

NUMBER = (int, float)
_IN_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    list: "a list",
    bool: "true or false",
    dict: "a table",
}


def checked(where: str, table: Any, kinds: Kinds, required: tuple[str, ...] = ()) -> dict[str, Any]:
    """The table, if it has only these keys, each with a value of its kind."""
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table; received {table!r}.")
    for key, value in table.items():
        if key not in kinds:
            raise unknown_name(f"key in {where}:", key, kinds)
        allowed = kind if isinstance(kind := kinds[key], tuple) else (kind,)
        if type(value) not in allowed:
            words = [_IN_WORDS[one] for one in allowed if not (one is int and float in allowed)]
            raise ValueError(f"{key} in {where} must be {' or '.join(words)}; received {value!r}.")
    for key in required:
        if key not in table:
            raise ValueError(f"{where} needs {key!r}.")
    return dict(table)


def flattened(
    table: Mapping[str, Any], prefix: str = "", is_leaf: Callable[[dict], bool] = lambda _: False
) -> dict[str, Any]:
    """TOML reads `spring.stiffness = ...` as a nested table; this puts the dots back."""
    flat = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and not is_leaf(value)
        flat |= flattened(value, f"{prefix}{key}.", is_leaf) if nested else {prefix + key: value}
    return flat

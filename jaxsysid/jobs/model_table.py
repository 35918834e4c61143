"""From a job's `[model]` table to a model."""

import inspect
import runpy
import traceback
from pathlib import Path
from typing import Any

from jaxsysid._messages import unknown_name
from jaxsysid.models import Duffing, Model

_KINDS: dict[str, Any] = {"duffing": Duffing}


def blame(error: BaseException, script: Path) -> str | None:
    """Where in the user's own file an error arose, if it did."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(script)]
    line = frames[-1].lineno if frames else error.lineno if isinstance(error, SyntaxError) else None
    return None if line is None else f"{script.name}, line {line}: {type(error).__name__}: {error}"


def script_of(kind: str, folder: Path) -> Path | None:
    return folder / kind.rpartition(":")[0] if ".py:" in kind else None


def _builder(kind: str, folder: Path) -> Any:
    script = script_of(kind, folder)
    if script is None:
        if kind not in _KINDS:
            raise unknown_name("model kind", kind, [*_KINDS, "FILE.py:CLASS"])
        return _KINDS[kind]
    if not script.is_file():
        raise FileNotFoundError(f"There is no model file {str(script)!r}.")
    names, name = runpy.run_path(str(script)), kind.rpartition(":")[2]
    if not callable(names.get(name)):
        raise unknown_name(
            f"class in {script.name}:", name, [key for key, value in names.items() if inspect.isclass(value)]
        )
    return names[name]


def build_model(table: dict[str, Any], stand_ins: dict[str, float], folder: Path) -> Model:
    """`stand_ins` give the unknowns a value, so that the table need not."""
    arguments = dict(table)
    kind = arguments.pop("kind", None)
    if not isinstance(kind, str):
        raise ValueError('[model] needs a kind, such as kind = "duffing".')
    builder = _builder(kind, folder)
    accepted = inspect.signature(builder).parameters
    named = {name: entry for name, entry in accepted.items() if entry.kind is not entry.VAR_KEYWORD}
    arguments |= {name: value for name, value in stand_ins.items() if name in named}
    common = [name for name in inspect.get_annotations(Model) if not name.endswith("_size")]
    for name in arguments:
        if name not in named and not (len(named) < len(accepted) and (name in common or kind not in _KINDS)):
            raise unknown_name("key in [model]:", name, [*named, *common])
    for name, entry in named.items():
        if entry.default is entry.empty and name not in arguments:
            raise ValueError(f"The model needs {name!r}: give a value in [model], or a range in [unknowns].")
    return builder(**arguments)

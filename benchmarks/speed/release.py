"""Beside a release, which is taken from the repository's history."""

import contextlib
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

FIRST = "efe0b3d"
ROOT = Path(__file__).parents[2]


@contextlib.contextmanager
def unpacked(commit: str = FIRST) -> Iterator[Path | None]:
    """A folder with its package and examples; None where the history is not at hand."""
    done = subprocess.run(["git", "-C", ROOT, "archive", commit, "jaxsysid", "examples"], capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        if not done.returncode:
            with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
                archive.extractall(folder, filter="data")
        yield None if done.returncode else Path(folder)


def built(folder: Path, module: str, builder: str, *arguments: Any, **options: Any) -> Any:
    """A contender of a race, in a process that has not imported the package yet."""
    sys.path.insert(0, str(folder))
    assert Path(importlib.import_module("jaxsysid").__file__).is_relative_to(folder)
    return getattr(importlib.import_module(f"benchmarks.speed.{module}"), builder)(*arguments, **options)

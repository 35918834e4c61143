"""Which of the long tests a commit runs: its share of a rotation, and those of the folders that it changed."""

import functools
import subprocess
import zlib
from pathlib import Path, PurePosixPath

ROOT = Path(__file__).parents[1]
_ELSEWHERE = dict.fromkeys(("README.md", "docs", "notebooks"), "tests/test_docs.py") | {"examples": "tests/jobs"}


def in_share(test, share):
    """`share` is `I/N`. Any N values of I in a row take each test once."""
    index, count = map(int, share.split("/"))
    return zlib.crc32(test.encode()) % count == index % count


def changed_files(commit):
    line = ["git", "-C", ROOT, "diff", "--name-only", commit, "--"]
    return subprocess.run(line, capture_output=True, text=True, check=True).stdout.splitlines()


@functools.cache
def _tests_of(changed):
    """A file of tests, or the folder whose own tests are nearest."""
    path = PurePosixPath(changed)
    if path.parts[0] == "jaxsysid":
        return next(folder for folder in PurePosixPath("tests", *path.parts[1:]).parents if (ROOT / folder).is_dir())
    return PurePosixPath(_ELSEWHERE.get(path.parts[0], path))


def is_touched(test, changed):
    file = PurePosixPath(test.partition("::")[0])
    return not {file, file.parent}.isdisjoint(map(_tests_of, changed))

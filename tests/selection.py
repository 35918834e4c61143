"""Which of the long tests a commit runs: its share of a rotation, and those of the folders that it changed."""

import subprocess
import zlib
from pathlib import Path, PurePosixPath

ROOT = Path(__file__).parents[1]


def in_share(test, share):
    """`share` is `I/N`. Any N values of I in a row take each test once."""
    index, count = map(int, share.split("/"))
    return zlib.crc32(test.encode()) % count == index % count


def changed_files(commit):
    line = ["git", "-C", ROOT, "diff", "--name-only", commit, "--"]
    return subprocess.run(line, capture_output=True, text=True, check=True).stdout.splitlines()


def is_touched(test, changed):
    """By a change to its own file, or to source whose nearest folder of tests is the test's."""
    file = PurePosixPath(test.partition("::")[0])

    def nearest(source):
        mirrored = PurePosixPath("tests", *source.parts[1:])
        return next(folder for folder in mirrored.parents if (ROOT / folder).is_dir())

    return any(
        path == file or (path.parts[0] == "jaxsysid" and nearest(path) == file.parent)
        for path in map(PurePosixPath, changed)
    )

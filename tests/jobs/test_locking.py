import errno
import subprocess
import sys

import pytest

from jaxsysid.jobs.running import locking
from jaxsysid.jobs.running.output import locked

fcntl = pytest.importorskip("fcntl")
HOLDER = """
import pathlib, sys
from jaxsysid.jobs.running import locking
locking._BEAT_SECONDS, locking.has_locks = 0.02, lambda folder: False
with locking.exclusive(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_without_locks_a_live_run_keeps_others_out_and_a_killed_one_does_not(code, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, "No locks here")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locking, "_BEAT_SECONDS", 0.1)
    command = [sys.executable, "-c", HOLDER, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(FileExistsError, match="Another run is writing"), locked(tmp_path):
            pass
        holder.kill()
    assert (tmp_path / locking.LOCK_FILE).exists()
    with locked(tmp_path):
        (tmp_path / "result").touch()
    assert [path.name for path in tmp_path.iterdir()] == ["result"]

"""Run a command as two processes. The tests call this inside a private network namespace, which has only loopback."""

import fcntl
import json
import os
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

SET_INTERFACE_FLAGS, UP = 0x8914, 1


def start(number, how, arguments):
    where, variables = ["--coordinator", "127.0.0.1:4711", "--processes", "2", "--process", str(number)], {}
    if how == "slurm":
        where = ["--slurm"]
        variables = {
            "JOB_ID": "7",
            "STEP_NODELIST": "localhost",
            "NTASKS": "2",
            "PROCID": str(number),
            "LOCALID": str(number),
        }
    environment = os.environ | {f"SLURM_{name}": value for name, value in variables.items()}
    with Path(f"{number}.out").open("w") as output, Path(f"{number}.err").open("w") as errors:
        return subprocess.Popen(
            [sys.executable, "-m", "jaxsysid", *arguments, *where], stdout=output, stderr=errors, env=environment
        )


if __name__ == "__main__":
    assert not any(
        line.split(":")[0].strip().startswith(("eth", "en")) for line in Path("/proc/net/dev").read_text().splitlines()
    )
    with socket.socket() as control:
        fcntl.ioctl(control, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))
    how, *arguments = sys.argv[1:]
    if how == "late":
        # The first reads its checkpoint from a pipe, and so is later than a collective would wait for.
        Path("two").mkdir()
        os.mkfifo("two/checkpoint.npz")
    processes = [start(number, how, arguments) for number in range(2)]
    if how == "late":
        with Path("two/checkpoint.npz").open("wb"):
            time.sleep(45)
    if how.startswith("lose"):
        while not list(Path("out").glob("*/result.npz")) and processes[0].poll() is None:
            time.sleep(0.01)
        processes[int(how[-1])].kill()
    print(
        json.dumps(
            [
                [one.wait(), *(Path(f"{n}.{kind}").read_text() for kind in ("out", "err"))]
                for n, one in enumerate(processes)
            ]
        )
    )

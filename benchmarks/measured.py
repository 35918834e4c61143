"""The public records on their official splits, each from its job in examples/, through the command line.

JAXSYSID_DATA names a folder with the subfolders silverbox, bouc_wen, emps and cascaded_tanks. The time is that of
a cold `jaxsysid identify`, from the file to the written report. Run it with nothing else running.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"
SILVERBOX = {"multisine": "105712:127400", "arrow": "100:40575", "arrow, no extrapolation": "100:32100"}
FOLDERS = {"silverbox": "silverbox", "bouc-wen": "bouc_wen", "emps": "emps", "tanks": "cascaded_tanks"}


def command(*arguments: object) -> dict:
    done = subprocess.run(
        [sys.executable, "-m", "jaxsysid", *map(str, arguments), "--json"], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def main() -> None:
    jobs = [path.stem for path in sorted(EXAMPLES.glob("*.toml")) if "[validation]" in path.read_text()]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=jobs, help=", ".join(jobs))
    options = parser.parse_args()
    if not Path(os.environ.get("JAXSYSID_DATA", "")).joinpath("silverbox").is_dir() or set(options.jobs) - set(jobs):
        parser.error("JAXSYSID_DATA must name the folder of records, and each job must be one of those listed")
    for name in options.jobs:
        record = next(record for record in FOLDERS if name.startswith(record))
        job, data = EXAMPLES / f"{name}.toml", ("--data", Path(os.environ["JAXSYSID_DATA"]) / FOLDERS[record])
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            found = command("identify", job, *data, "--out", folder)
            print(f"\n{name}: {time.perf_counter() - start:.0f} s")
            print(
                "  "
                + ", ".join(f"{key} {one['mean']:.6g} ± {one['sd']:.2g}" for key, one in found["parameters"].items())
            )
            print("".join(f"  Warning: {warning}\n" for warning in found["warnings"]), end="")
            tests = (
                {test: ("--rows", rows) for test, rows in SILVERBOX.items()} if record == "silverbox" else {"test": ()}
            )
            for test, rows in tests.items():
                (error,) = command("validate", job, folder, *data, *rows)["rmse"].values()
                print(f"  {test}: RMS error {error:.4g}", flush=True)


if __name__ == "__main__":
    main()

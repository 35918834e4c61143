"""Run every study and public record, and write docs/accuracy.md.

Each part runs in a process of its own, on one core, and keeps its rows in benchmarks/results/accuracy. A part whose
rows are there is not run again: delete them to measure afresh. JAXSYSID_DATA names the folder of public records.
"""

import argparse
import fnmatch
import json
import os
import queue
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

import jaxsysid as sid
from benchmarks.accuracy import changing, constant, measured, states
from benchmarks.accuracy.parts import Part

HERE = Path(__file__).parent
RESULTS, PAGE = HERE.parent / "results/accuracy", HERE.parents[1] / "docs/accuracy.md"
PARTS = {part.name: part for module in (constant, changing, states, measured) for part in module.PARTS}
RECORDS = 20


def rows_file(part: Part) -> Path:
    return RESULTS / f"{part.name.replace(':', '_')}.json"


def measure(part: Part) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sid.filters.FilterWarning)
    rows = [[f"{cell:.3g}" if isinstance(cell, float) else cell for cell in row] for row in part.rows(range(RECORDS))]
    rows_file(part).write_text(json.dumps(rows))
    print(part.name, rows, flush=True)


def measure_all(parts: list[Part]) -> None:
    pinned, free = hasattr(os, "sched_getaffinity"), queue.SimpleQueue()
    for core in os.sched_getaffinity(0) if pinned else [0]:
        free.put(core)

    def run(part: Part) -> None:
        core = free.get()
        if pinned:
            os.sched_setaffinity(0, {core})  # For this thread, and so for its child.
        if not rows_file(part).exists():
            subprocess.run([sys.executable, "-m", __package__, "--here", part.name], check=False)
        free.put(core)

    with ThreadPoolExecutor(free.qsize()) as threads:
        list(threads.map(run, parts))


def write_page(missing: list[str]) -> None:
    tables: dict[str, list[list[str]]] = {}
    for part in PARTS.values():
        tables.setdefault(part.table, []).extend(
            [] if part.name in missing else json.loads(rows_file(part).read_text())
        )
    held = [int(count) for row in tables["auto"] for count in row[5].split(",")]
    fields = {name: "\n".join(f"| {' | '.join(row)} |" for row in rows) for name, rows in tables.items()}
    fields["coverage"] = f"{sum(held)} of {RECORDS * len(held)}, or {100 * sum(held) / (RECORDS * len(held)):.1f} %"
    absent = f"\nNot in the tables, since they have not been run: {', '.join(f'`{name}`' for name in missing)}.\n"
    text = (HERE / "page.md").read_text("utf-8").format(**fields, jax=jax.__version__)
    PAGE.write_text(text + absent * bool(missing), "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help=f"such as 'duffing:*', of {', '.join(PARTS)}")
    parser.add_argument("--here", action="store_true", help="run in this process, and write no page")
    parser.add_argument(
        "--partial", action="store_true", help="write the page even if parts are missing, and name them"
    )
    options = parser.parse_args()
    names = dict.fromkeys(name for pattern in options.patterns for name in fnmatch.filter(PARTS, pattern))
    if not names:
        parser.error("no part has such a name")
    RESULTS.mkdir(parents=True, exist_ok=True)
    if options.here:
        for name in names:
            measure(PARTS[name])
        return
    measure_all([PARTS[name] for name in names])
    missing = [name for name, part in PARTS.items() if not rows_file(part).exists()]
    if missing and not options.partial:
        sys.exit(f"The page is not written without --partial, because these parts have no rows: {', '.join(missing)}")
    write_page(missing)


if __name__ == "__main__":
    main()

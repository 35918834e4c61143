"""Large extended filters, beside the same with the first release."""

from functools import partial
from typing import Any

from benchmarks.speed.release import ROOT, built, unpacked
from benchmarks.speed.timing import Rows, race
from benchmarks.speed.workload import STEPS


def _row(work: str, old: float, new: float) -> dict[str, Any]:
    return {"work": work, "the release (s)": old, "now (s)": new, "over the release": new / old}


def release(quick: bool) -> Rows:
    with unpacked() as old:
        if not old:
            return
        for states in (20, 40):
            work = "scaling", "_chain", "extended", states, 64, STEPS
            timings = race({source: partial(built, source, *work) for source in (old, ROOT)}, 32, 7)
            yield _row(f"64 extended filters of {states} states", *(one.seconds for one in timings.values()))

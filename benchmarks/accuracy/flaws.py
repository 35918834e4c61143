"""Simulated records with each flaw of real ones, and with two at once, beside the same records without."""

import dataclasses
from collections import Counter
from functools import partial

import numpy as np

from benchmarks.accuracy.parts import Part, Rows, rms, solved, verdict
from jaxsysid.estimation.results.result import is_free_run_fit
from jaxsysid.studies.flawed import FLAWS, SYSTEMS

PAIRS = [
    ("offset", "early_input"),
    ("inverted", "tone"),
    ("drift", "spikes"),
    ("coloured_noise", "late_sensor"),
    ("clipping", "input_offset"),
]
RECORDS = 6


def flawed(system: str, seeds: range) -> Rows:
    clean = None
    for flaws in [(), *((flaw,) for flaw in FLAWS), *PAIRS]:
        title = [f"`{system}`", " and ".join(flaws).replace("_", " ") or "none"]
        try:
            cases, results, seconds = solved(dataclasses.replace(SYSTEMS[system], flaws=flaws), seeds)
        except ValueError as error:
            if clean is None:
                raise
            yield [*title, "", "", f"no answer: {error}", "", "", verdict(False)]
            continue
        found = [[(one.parameters[name], truth) for name, truth in cases[0].truth.items()] for one in results]
        error = float(rms([[(one.mean - truth) / one.sd for one, truth in row] for row in found]))
        widths = np.array([[one.high - one.low for one, _ in row] for row in found])
        clean = widths if clean is None else clean
        wider = float(np.median(widths / clean, axis=0).max())
        kinds = Counter(kind for one in results for kind in dict.fromkeys(repair.kind for repair in one.repairs))
        left_alone = bool(flaws) or 20 * sum(bool(one.repairs) for one in results) <= len(results)
        yield [
            *title,
            f"{error:.2f}",
            f"{wider:.2f}",
            ", ".join(f"{kind.replace('_', ' ')} {count}" for kind, count in kinds.most_common()) or "none",
            f"{sum(map(is_free_run_fit, results))} of {len(results)}",
            seconds,
            verdict(error < 1.5 and wider < (6 if "coloured_noise" in flaws else 3) and left_alone),
        ]


PARTS = [Part("flaws", f"flaws:{system}", partial(flawed, system), RECORDS) for system in SYSTEMS]

"""Simulated records with each flaw of real ones, and with two at once, beside the same records without."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxsysid as sid
from benchmarks.accuracy.parts import Part, Rows, rms, solved, verdict
from jaxsysid.estimation.results.result import is_free_run_fit
from jaxsysid.studies.flawed import FLAWS, SYSTEMS
from jaxsysid.studies.study import Case

PAIRS = [
    ("offset", "early_input"),
    ("inverted", "tone"),
    ("drift", "spikes"),
    ("coloured_noise", "late_sensor"),
    ("clipping", "input_offset"),
]
ROWS = [(), *((flaw,) for flaw in FLAWS), *PAIRS]
RECORDS = 6


class Score(NamedTuple):
    error: float
    """The RMS over the unknowns and the records, in reported sd."""
    wider: float
    """Than without the flaws: the median over the records, for the unknown that suffers most."""
    misses: list[str]


def _widths(cases: Sequence[Case], results: Sequence[sid.Result]) -> np.ndarray:
    return np.array(
        [[(one := result.parameters[name]).high - one.low for name in cases[0].truth] for result in results]
    )


def scored(
    flaws: Sequence[tuple[str, ...]], cases: Sequence[Case], results: Sequence[sid.Result], clean: Sequence[sid.Result]
) -> Score:
    """Each record has its flaws, its result, and the result of the same record without them."""
    pairs = zip(cases, results, strict=True)
    found = [(result.parameters[name], truth) for case, result in pairs for name, truth in case.truth.items()]
    error = float(rms([(one.mean - truth) / one.sd for one, truth in found]))
    ratios = _widths(cases, results) / _widths(cases, clean)
    allowed = np.array([[6 if "coloured_noise" in own else 3] for own in flaws])
    unflawed = [result for own, result in zip(flaws, results, strict=True) if not own]
    met = {
        "error": error < 1.5,
        "width": np.median(ratios / allowed, axis=0).max() < 1,
        "a clean record is repaired": 20 * sum(bool(result.repairs) for result in unflawed) <= len(unflawed),
    }
    return Score(error, float(np.median(ratios, axis=0).max()), [rule for rule, passes in met.items() if not passes])


def flawed(system: str, seeds: range) -> Rows:
    clean = None
    for flaws in ROWS:
        title = [f"`{system}`", " and ".join(flaws).replace("_", " ") or "none"]
        try:
            cases, results, seconds = solved(dataclasses.replace(SYSTEMS[system], flaws=flaws), seeds)
        except ValueError as error:
            if clean is None:
                raise
            yield [*title, "", "", f"no answer: {error}", "", "", verdict(False)]
            continue
        clean = clean or results
        score = scored([flaws] * len(cases), cases, results, clean)
        kinds = Counter(kind for one in results for kind in dict.fromkeys(repair.kind for repair in one.repairs))
        yield [
            *title,
            f"{score.error:.2f}",
            f"{score.wider:.2f}",
            ", ".join(f"{kind.replace('_', ' ')} {count}" for kind, count in kinds.most_common()) or "none",
            f"{sum(map(is_free_run_fit, results))} of {len(results)}",
            seconds,
            verdict(not score.misses),
        ]


PARTS = [Part("flaws", f"flaws:{system}", partial(flawed, system), RECORDS) for system in SYSTEMS]
